"""Reading a bounded part of a run, however long it is."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xda.grid.components import joined_name, split

MOST_QUANTITIES = 50
MOST_ROWS = 500_000  # shared among the quantities
_BATCH = 1_000_000
_STAY = 8  # cycles for which a thinned sample keeps to the same rows of each window


@dataclass(frozen=True, eq=False)
class Sample:
    """A run's observations: all of them counted, and a bounded number in memory."""

    counts: pd.DataFrame  # by quantity, the commonest first, and by status
    rows: xr.Dataset  # with `cycle`, counted from 0

    def by_quantity(self) -> Iterator[tuple[str, xr.Dataset]]:
        """Each quantity's name and rows. One that comes in several units is as many."""
        for name in self.counts.index[:MOST_QUANTITIES]:
            rows = self.rows.isel(obs=self.rows["quantity"].values == name)
            units = rows["units"].values.astype(str) if "units" in rows.variables else np.zeros(0)
            if len(kinds := np.unique(units)) < 2:
                yield str(name), rows
            else:
                yield from ((f"{name} [{kind}]", rows.isel(obs=units == kind)) for kind in kinds)


def sample_observations(run: xr.DataTree, most: int = MOST_ROWS) -> Sample:
    table = run["observations"].to_dataset()
    table = table.drop_vars([n for n, v in table.variables.items() if v.dims != ("obs",)])
    counter: Counter[tuple[str, int]] = Counter()
    for _, batch in _batches(table):
        pairs = pd.DataFrame({name: batch[name].values for name in ("quantity", "status")})
        counter.update(pairs.value_counts().to_dict())
    if not counter:
        return Sample(pd.DataFrame(), table.assign(cycle=("obs", np.zeros(0, int))))
    counts = pd.Series(counter).unstack(fill_value=0).sort_index().sort_index(axis=1)
    totals = counts.sum(axis=1).sort_values(ascending=False, kind="stable")
    kept = totals[:MOST_QUANTITIES]
    shares = (most if kept.sum() <= most else most / len(kept)) / kept
    starts = np.cumsum([0, *run.children["cycles"].variables["observations"].values])
    parts = []
    for rows, batch in _batches(table):
        cycle = np.searchsorted(starts, rows, side="right") - 1
        draw = pd.util.hash_array((rows - starts[cycle]) + (cycle // _STAY << 32)) / 2.0**64
        chosen = draw <= shares.reindex(batch["quantity"].values, fill_value=-1).to_numpy()
        parts.append(batch.assign(cycle=("obs", cycle)).compute().isel(obs=chosen))
    return Sample(counts.loc[totals.index], xr.concat(parts, "obs"))


def _batches(table: xr.Dataset) -> Iterator[tuple[np.ndarray, xr.Dataset]]:
    size = table.sizes.get("obs", 0)
    for start in range(0, size, _BATCH):
        stop = min(start + _BATCH, size)
        yield np.arange(start, stop), table.isel(obs=slice(start, stop))


def labelled_variables(state: xr.Dataset | xr.DataTree) -> dict[str, xr.DataArray]:
    """Each variable by its label, such as "temp" or "ocean/temp"."""
    return {
        joined_name(component, str(name)): field
        for component, part in split(state)[0].items()
        for name, field in part.data_vars.items()
    }


def state_variables(run: xr.DataTree) -> dict[str, xr.DataArray]:
    """Each variable's mean and spread along time, unread, by its label."""
    return {
        label: field
        for label, field in labelled_variables(run.children["posterior"]).items()
        if {"time", "statistic"} <= set(field.dims) and field.dtype.kind == "f"
    }


def evenly(count: int, most: int) -> np.ndarray:
    """At most so many of `count` indices, evenly spaced, and always the last."""
    return np.linspace(count - 1, 0, min(count, max(most, 1))).round().astype(int)[::-1]


def at_cycles(run: xr.DataTree, cycles: np.ndarray, obs: xr.Dataset) -> xr.DataTree:
    """A smaller run: the means and spreads of some cycles, and the given observations."""
    groups = {"cycles": xr.Dataset(), "observations": obs}
    for stage in ("prior", "posterior"):
        for component, part in split(run.children[stage])[0].items():
            groups[joined_name(stage, component)] = part.isel(time=cycles)
    return xr.DataTree.from_dict(groups)
