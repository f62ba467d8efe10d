"""Changing values in a copy of a NetCDF file or Zarr store, and nothing else in it."""

import os
import shutil
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from xda.io.cluster import active_client, require_visible, unfinished
from xda.io.restarts.packing import Packing
from xda.io.restarts.placement import Positions
from xda.io.writing import changing_variable, naming_failures


def copy_stored(source: Path, copy: Path) -> None:
    """Copy contents alone, so that the copy of a read-only or linked input is one's own."""
    with naming_failures(copy):
        if not source.is_dir():
            shutil.copyfile(source, copy)
            return
        for folder, _, names in os.walk(source, followlinks=True):
            inside = copy / Path(folder).relative_to(source)
            inside.mkdir(exist_ok=True)
            for name in names:
                shutil.copyfile(Path(folder, name), inside / name)


def copy_all(copies: Mapping[Path, Path]) -> None:
    """Copy each source; on the workers if there is a cluster, since restarts hold the fields."""
    if (client := active_client()) is None:
        for source, copy in copies.items():
            copy_stored(source, copy)
        return
    from distributed import wait

    futures = client.map(_copy_once, list(copies), list(copies.values()), pure=False)
    wait(futures)  # for all, so that none is still writing during a clean-up
    client.gather(futures)


def _copy_once(source: Path, copy: Path) -> None:
    """Dask may repeat this task, which must then not undo the patches."""
    require_visible(source)
    require_visible(copy.parent)
    if not copy.exists():
        copy_stored(source, unfinished(copy))
        with naming_failures(copy):
            unfinished(copy).rename(copy)


@dataclass(frozen=True)
class Patch:
    """One member's variable in one copy. `positions` are in the file's order of dimensions."""

    path: Path
    name: str  # with its group
    positions: Positions
    packing: Packing
    file_lock: Any  # spans the workers of a cluster

    def write(self, values: np.ndarray, region: Mapping[Hashable, slice]) -> int:
        """Store one block, whose axes are `region`'s. Returns the number of NaNs left out."""
        picks = {
            dim: np.atleast_1d(found if isinstance(found, int) else found[region[dim]])
            for dim, found in self.positions.items()
        }
        axes = list(region)
        order = [axes.index(dim) for dim in picks if dim in region]
        order += [axis for axis in range(len(axes)) if axis not in order]
        values = values.transpose(order).reshape([len(pick) for pick in picks.values()])
        box = tuple(slice(int(pick.min()), int(pick.max()) + 1) for pick in picks.values())
        inside: Any = ...
        if any((np.diff(pick) != 1).any() for pick in picks.values()):
            inside = np.ix_(*(pick - pick.min() for pick in picks.values()))
        with self.file_lock, changing_variable(self.path, self.name) as variable:
            stored = np.array(variable[box or ...])
            updated, left_out = self.packing.update(stored[inside], values)
            if updated is not None:
                stored[inside] = updated
                variable[box or ...] = stored
        return left_out


def write_block(
    block: np.ndarray, patches: list[Patch], dims: tuple[Hashable, ...], block_info: Any = None
) -> np.ndarray:
    """Write a block along the members and `dims` to their files, and count the NaNs left out."""
    members, *spans = (slice(*span) for span in block_info[0]["array-location"])
    region = dict(zip(dims, spans, strict=True))
    left_out = 0
    if block.size:
        for row, patch in enumerate(patches[members]):
            left_out += patch.write(block[row, ...], region)
    return np.full((1,) * block.ndim, left_out)
