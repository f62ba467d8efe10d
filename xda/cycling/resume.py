"""Making sure that a call which resumes a run fits what the run has done."""

import hashlib
from collections.abc import Iterable, Iterator
from typing import Any

import dask
import numpy as np
import xarray as xr

from xda.cycling.schedule import Schedule
from xda.engine.method import Checkpoint
from xda.errors import StoreError, warn
from xda.grid.components import SOLE, Components, joined_name
from xda.grid.labels import holds_dates
from xda.grid.times import elapsed, rounding, shown, time_like, time_text
from xda.io.store import RunStore
from xda.kernels.spatial.points import LARGEST
from xda.settings import describe

REPEATABLE = "repeatable"  # a note of runs whose kernels give the same bits in every process

# The settings of a method that decide what it carries from cycle to cycle; others only tune it.
_FORMS = ("name", "lag", "lead", "rank")
_ACCEPTED = 10  # of the latest calls that gave the run's own ensemble as `initial`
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


def whole_schedule(store: RunStore, given: Schedule, path: object) -> tuple[Schedule, int]:
    """The committed windows and then the new ones, and how many lie before the `given` times."""
    ends, asked = np.array(store.times), given.times
    known = np.append(time_like(store.notes["start"], ends[0]), ends)
    kinds = {(holds_dates(each), getattr(each[0], "calendar", None)) for each in (known, asked)}
    if len(kinds) == 1:
        edges, wanted = elapsed(known, known[0]), elapsed(asked, known[0])
        first = int(abs(edges - wanted[0]).argmin())
        shared = min(len(edges) - first, len(wanted))
        gaps = abs(edges[first : first + shared] - wanted[:shared])
        if (gaps <= rounding(edges, known, asked)).all():
            if not first and shared == len(known) and not gaps.any():
                return given, 0
            times = np.append(known, asked[shared:]) if shared < len(asked) else known
            return Schedule(times, given.observations), first
    raise StoreError(
        f"{path} holds a run from {shown(known[0])} with windows that end at {shown(ends[0])} ... "
        f"{shown(ends[-1])}, and `times` must begin with those, or with the last of them. "
        "Call it as before, or take windows back with xda.rewind."
    )


def by_component(groups: dict[str, xr.Dataset], components: Iterable[str]) -> Checkpoint:
    """From a store's groups, such as "ensemble" or "ensemble/ocean"."""
    checkpoint: Checkpoint = {name: {} for name in components}
    for path, dataset in groups.items():
        key, _, name = (path, "", SOLE) if SOLE in checkpoint else path.rpartition("/")
        if name in checkpoint:
            checkpoint[name][key] = dataset
    return checkpoint


def carries_the_same(before: dict[str, Any], now: dict[str, Any]) -> bool:
    """Whether what a run has carried still serves after its settings have changed in a branch."""

    def forms(value: Any, where: str) -> Iterator[tuple[str, Any]]:
        if isinstance(value, dict | list):
            for key, item in value.items() if isinstance(value, dict) else enumerate(value):
                if key != "localization":
                    yield from forms(item, f"{where}.{key}")
        elif where.rpartition(".")[2] in _FORMS:
            yield where, value

    def form(settings: dict[str, Any]) -> tuple[Any, ...]:
        analysis = settings["analysis"]
        return dict(forms(settings["method"], "")), analysis.get("variables"), analysis.get("log")

    return form(before) == form(now)


def _same_sums(before: dict[str, Any], now: dict[str, Any]) -> bool:
    return _same_sizes(before, now) and all(
        np.allclose(sums, now[name], 0, 1e-10 * sums[1]) for name, sums in before.items()
    )


def _same_sizes(before: dict[str, Any], now: dict[str, Any]) -> bool:
    return before.keys() == now.keys() and all(before[n][0] == now[n][0] for n in now)


def check_initial(
    store: RunStore, states: Components, first: int, model: object, path: object
) -> dict[str, Any]:
    """Refuse all but the run's initial state and, after `first` windows, its own ensemble.

    Returns the notes by which the call can be repeated once that checkpoint has gone.
    """
    notes, now = store.notes, summarise(states)[0]
    accepted = notes.get("accepted", [])
    known = [notes["initial"], *(sums for cycles, sums in accepted if cycles == first)]
    if any(_same_sums(sums, now) for sums in known):
        return {}
    for groups in (store.checkpoint(), store.earlier_checkpoint(first)) if first else ():
        own = {n: c["ensemble"] for n, c in by_component(groups, states).items() if "ensemble" in c}
        if own and _same_sums(summarise(own)[0], now):
            return {"accepted": [*accepted, [first, now]][-_ACCEPTED:]}
    fault = f"{path} holds a run from another initial state"
    same_sizes = _same_sizes(notes["initial"], now)
    # Where a store lacks this note, Lorenz96.initial_state() depended on the compile cache and on
    # the processor, so the call that began it may be unable to make the same state again.
    if same_sizes and REPEATABLE not in notes and "Lorenz96" in str(describe(model, False)):
        warn(
            f"{fault}, perhaps only because it was begun when Lorenz96's initial state was not "
            "repeatable. The run goes on from its checkpoint, and `initial` is not used."
        )
        return {}
    raise StoreError(
        f"{fault}. Give the state that it began with or, with `times` that start at its last "
        "cycle, its `ensemble`. Or use a new store."
    )


def warn_of_other_start(notes: dict[str, Any], initial: dict[str, Any], start: Any) -> None:
    """Notice if a run that was rewound to its start takes the same state for another time."""
    former = notes.get("former")
    if former and former["key"] != time_text(start) and _same_sums(former["initial"], initial):
        warn(
            f"The run was rewound to its start, {former['start']}, but `times` begin at "
            f"{shown(start)}, so its initial state is taken to be for that time. Unless that is "
            f"meant, rewind again and begin `times` at {former['start']}."
        )


def time_label(time: Any) -> str:
    """A time as text that is the same for equal times."""
    return repr(float(time)) if isinstance(time, np.number | float | int) else str(time)
