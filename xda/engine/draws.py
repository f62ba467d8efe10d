"""The keys of every random draw that a method makes in an analysis.

A draw depends on the seed, its purpose, the time, and the identity of what is perturbed: an
observation's quantity, place and time, a member's label, a variable's name. It never depends on a
cycle's number, a row's number or the chunks, so a chain of runs draws what one run does.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xda.grid.components import member_labels
from xda.grid.times import since_epoch, time_text
from xda.grid.units import conversion, convertible
from xda.kernels import random
from xda.kernels.ensemble.gain import rotation
from xda.obs.identity import hash_rows, place_columns, repeats
from xda.obs.plan import Piece
from xda.obs.table import Table


@dataclass(frozen=True)
class Draws:
    """A seed at one analysis. Each `purpose` has draws of its own, which all components share."""

    seed: int
    time: Any
    iteration: int = 0  # of a method that analyses one window again
    ranks: tuple[int, ...] | None = None  # of the members' labels, which a rotation goes by

    def key(self, purpose: str, *more: object) -> int:
        return random.key(self.seed, self.named(purpose), time_text(self.time), *more)

    def named(self, purpose: str) -> str:
        """A purpose within this iteration."""
        return f"{purpose}, iteration {self.iteration}" if self.iteration else purpose

    def generator(self, purpose: str, *more: object) -> np.random.Generator:
        return random.generator(self.key(purpose, *more))

    def rotation(self, members: int) -> np.ndarray:
        """An orthogonal (N, N) that keeps the ensemble's mean."""
        matrix = rotation(members, self.key("rotation"))
        return matrix if self.ranks is None else matrix[np.ix_(self.ranks, self.ranks)]


def draws_time(time: Any, table: Table) -> Any:
    """What dates the draws of a single analysis: the prior's time, or the last observation's.

    A prior that lies before all its observations has probably kept an old date.
    """
    if "time" not in table or not len(table):
        return time
    since = np.where(table.given_status() == 0, _seconds(table["time"]), np.nan)
    if np.isnan(since).all():
        return time
    now = -np.inf if time is None else _seconds(np.array([time]))[0]
    first = np.nanmin(since)
    return table["time"][np.nanargmax(since)] if now < first - 1e-12 * abs(first) else time


def place_hashes(
    state: xr.Dataset, table: Table, pieces: list[Piece], component: str, draws_as: str
) -> list[np.ndarray]:
    """For each piece, an int64 (n,) from its observations' quantity and place."""
    columns = {name: _canonical(table, name) for name in place_columns(state, table.columns)}
    places, hashes = hash_rows(columns, len(table)).view(np.int64), []
    for piece in pieces:
        variable = piece.quantity.removeprefix(f"{component}/")
        quantity = variable if variable in state.variables else piece.quantity
        hashes.append(random.streams(random.key(quantity, draws_as), places[piece.rows]))
    if len(hashes) < 2:
        return hashes
    # Very many observations at one place fill several pieces, which must not draw alike.
    distinct, where = zip(*(np.unique(each, return_inverse=True) for each in hashes), strict=True)
    cuts = np.cumsum([len(each) for each in distinct[:-1]])
    earlier = np.split(repeats(np.concatenate(distinct)), cuts)
    return [own + (count << 32)[at] for own, count, at in zip(hashes, earlier, where, strict=True)]


def time_hashes(table: Table, analysis_time: Any) -> np.ndarray:
    """An int64 (n,) from each row's own time and the analysis's. Either stands in for the other."""
    now = np.nan if analysis_time is None else _seconds(np.array([analysis_time]))[0]
    own = _seconds(table["time"]) if "time" in table else np.full(len(table), now)
    own = np.where(np.isnan(own), now, own)
    analysed = own if np.isnan(now) else np.full(len(table), now)
    return hash_rows({"observed": own, "analysed": analysed}, len(table)).view(np.int64)


def distinct_keys(keys: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Keys (n,) in which the used repeats of one observation differ, whatever is not used."""
    keys = keys.copy()
    keys[used] += repeats(keys[used])
    return random.streams(0, keys)


def member_counters(state: xr.Dataset) -> np.ndarray:
    """A number (N,) for each member: from its label, unless the labels repeat."""
    counters = random.labels(member_labels(state))
    return counters if random.are_distinct(counters) else np.arange(len(counters))


def perturbations(keys: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Standard normal draws (n, N) for some observations, less their mean over the members."""
    noise = random.normal(keys, members)
    return noise - noise.mean(axis=1, keepdims=True)


def _canonical(table: Table, name: str) -> np.ndarray:
    """A column of positions, the same in any units and in either convention of longitude."""
    column, units = table[name], table.units_of(name)
    if column.ndim > 1 or column.dtype.kind not in "fiu":
        return column if column.ndim == 1 else np.full(len(table), np.nan)
    column = column % 360 if name == "lon" else column
    for base in ("m", "Pa") if units and name not in ("lon", "lat") else ():
        if convertible(units, base):
            column = column * conversion(units, base)[0]
    return column.astype(np.float32)


def _seconds(times: np.ndarray) -> np.ndarray:
    if times.dtype.kind in "US":  # labels, such as "day 3"
        return random.labels(times).astype(float)
    return since_epoch(times) if times.size else np.zeros(0)
