"""Making sure that a call which resumes a run is the call that began it."""

import hashlib
from typing import Any

import dask
import numpy as np
import xarray as xr

from xda.cycling.schedule import Schedule
from xda.errors import StoreError, warn
from xda.grid.components import Components, joined_name
from xda.grid.labels import holds_dates
from xda.grid.times import elapsed
from xda.io.store.record import Store
from xda.kernels.spatial.points import LARGEST
from xda.obs.status import Status
from xda.obs.table import VERTICAL_COLUMNS
from xda.settings import describe

REPEATABLE = "repeatable"  # a note of runs whose kernels give the same bits in every process

_ADVICE = "Call it as before, or use a new store."
# A column that turns up later is checked from then on, unless it would have changed an analysis.
_ALWAYS_CHECKED = ("units", "lon", "lat", *VERTICAL_COLUMNS)
_GOLDEN = 0.6180339887498949
_ODD = np.uint64(0x9E3779B97F4A7C15)


def summarise(initial: Components) -> tuple[dict[str, list[float]], str]:
    """What tells one initial state from another, whatever its chunks.

    Returns sums, which forgive the rounding of another machine, and a digest, which does not.
    Values are weighted by position, so that members in another order are another state.
    """
    sums: dict[str, list[float]] = {}
    digests = []
    for component, state in sorted(initial.items()):
        own, digest = _summary(state)
        sums |= {joined_name(component, name): numbers for name, numbers in own.items()}
        digests.append(digest)
    return sums, " ".join(digests)


def _summary(initial: xr.Dataset) -> tuple[dict[str, list[float]], str]:
    sums, bits = {}, {}
    for name, variable in initial.variables.items():
        if variable.dtype.kind not in "fiub":
            continue
        data = variable.data if variable.ndim else variable.data.reshape(1)
        values = data.astype(float)
        values = np.where(abs(values) < LARGEST, values, 0.0)
        weighted, mixed = values, values.view(np.uint64)
        for axis, size in enumerate(values.shape):
            place = np.arange(1, size + 1).reshape(-1, *[1] * (values.ndim - axis - 1))
            weighted = weighted * (1 + place * _GOLDEN % 1)
            mixed = (mixed ^ (mixed >> np.uint64(29)) ^ place.astype(np.uint64)) * _ODD
        sums[str(name)] = [variable.size, abs(weighted).sum(), weighted.sum()]
        bits[str(name)] = (mixed ^ (mixed >> np.uint64(32))).sum()
    sums, bits = dask.compute(sums, bits)
    digest = hashlib.sha256(repr(sorted((name, int(n)) for name, n in bits.items())).encode())
    return {name: [float(n) for n in numbers] for name, numbers in sums.items()}, digest.hexdigest()


def check_history(
    store: Store, schedule: Schedule, initial: dict[str, Any], model: object, path: object
) -> None:
    """Refuse other times, observations or an initial state than the committed cycles had."""
    shared = min(len(store.times), len(schedule))
    stored, asked = np.array(store.times[:shared]), schedule.times[1 : shared + 1]
    same = store.notes["start"] == time_label(schedule.times[0])
    if not same or not np.allclose(
        elapsed(stored, asked[0]), elapsed(asked, asked[0]), 1e-12, 1e-12
    ):
        raise StoreError(
            f"{path} holds a run from {store.notes['start']} with windows that end at "
            f"{store.times[0]} ... {store.times[-1]}, and `times` must begin with those. {_ADVICE}"
        )
    _check_initial(store.notes, initial, model, f"{path} holds a run from another initial state")
    if shared == len(store.times):
        known = store.notes["observations"]
        digests = {name: [first, ""] for name, (first, _) in known.items()}
        for cycle in range(1, shared + 1):
            digests = with_observations(digests, schedule, cycle)
        for name, (_, digest) in digests.items():
            expected = known[name][1] if name in known else ""
            if digest != expected and (name in known or name in _ALWAYS_CHECKED):
                raise StoreError(
                    f"The observations up to {store.times[-1]} differ in {name!r} from those that "
                    f"{path} has assimilated. Only later ones may be added. {_ADVICE}"
                )


def _check_initial(notes: dict[str, Any], now: dict[str, Any], model: object, fault: str) -> None:
    before = notes["initial"]
    same_sizes = before.keys() == now.keys() and all(before[n][0] == now[n][0] for n in now)
    if same_sizes and all(np.allclose(s, now[n], 0, 1e-10 * s[1]) for n, s in before.items()):
        return
    # Where a store lacks this note, Lorenz96.initial_state() depended on the compile cache and on
    # the processor, so the call that began it may be unable to make the same state again.
    if same_sizes and REPEATABLE not in notes and "Lorenz96" in str(describe(model, False)):
        warn(
            f"{fault}, perhaps only because it was begun when Lorenz96's initial state was not "
            "repeatable. The run goes on from its checkpoint, and `initial` is not used."
        )
        return
    raise StoreError(f"{fault}. {_ADVICE}")


def with_observations(digests: dict[str, list], schedule: Schedule, cycle: int) -> dict[str, list]:
    """By column, the first cycle that had it and a digest of its values up to this `cycle`."""
    table, digests = schedule.table(cycle), dict(digests)
    columns = table.columns | {"status": table.given_status() == Status.USED}
    if len(table):
        since = elapsed(table["time"], schedule.times[cycle - 1])
        columns["time"] = since.round(6) if holds_dates(schedule.times) else since
    for name, column in columns.items():
        if name in ("quantity", "units"):
            known = column != ""
            content = "\0".join(column[known].tolist()).encode()
        elif column.dtype.kind in "fiub" and name != "obs":
            known = np.isfinite(column)
            content = column[known].astype("<f8").tobytes()
        else:
            continue
        first, digest = digests.get(name, (cycle, ""))
        if cycle >= first and known.any():
            content += np.flatnonzero(known).astype("<i8").tobytes()
            digest = hashlib.sha256(f"{digest} {cycle} ".encode() + content).hexdigest()[:32]
        digests[name] = [first, digest]
    return digests


def time_label(time: Any) -> str:
    """A time as text that is the same for equal times."""
    return repr(float(time)) if isinstance(time, np.number | float | int) else str(time)
