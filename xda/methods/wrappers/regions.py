"""Running in place by region: each point takes a share of an iteration, from 0 to 1."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import dask
import numpy as np

from xda.engine.blocks.mapping import block_inputs, join_blocks, map_blocks, split_pointwise
from xda.engine.blocks.reach import Reach
from xda.engine.blocks.select import Locations, Selector
from xda.engine.blocks.update import block_kernel
from xda.engine.blocks.variable import OBSERVED, Block, VariableSettings
from xda.engine.method import Method, unchanged
from xda.engine.step import Companion, Outcome, Step, Steps
from xda.engine.transform.local import analyse_sample
from xda.grid.layout import Array, Arrays
from xda.grid.tasks import Result
from xda.kernels.threads import single_threaded_blas
from xda.methods.wrappers.base import is_analysed, unweighted
from xda.methods.wrappers.misfit import Terms, passes
from xda.obs.sample import Sample

Test = Callable[[Terms, Any], Any]


class _Piece(NamedTuple):
    terms: np.ndarray  # (n, Terms)
    locations: Locations


class Regions:
    """Where the observations within a filter's own localisation pass a test."""

    def __init__(self, steps: Steps, inner: Method, terms: dict[str, Terms], test: Test) -> None:
        self._inner, self._terms, self._test = inner, terms, test
        self._overall = float(passes(test, terms))  # for what has no position
        self._shares = {
            name: self._on_grids(step) for name, step in steps.items() if is_analysed(step, inner)
        }

    def __bool__(self) -> bool:
        """Whether any point has a share. No state is read for this."""
        tops = [np.max(share) for own in self._shares.values() for share in own.values()]
        return any(dask.compute(*tops))

    def blended(self, step: Step, old: Arrays, new: Arrays) -> Arrays:
        """`old`, with each point's share of the way to `new`, which `step` has analysed."""
        if step.component not in self._shares:
            return old
        # The rotation of the new members, so that the two stay paired.
        old = unweighted(step, Companion(old), self._inner.ensemble_filter(step.component))
        shares = self._shares[step.component]
        return old.replace({key: _blend(old[key], new[key], shares[key]) for key in shares})

    def outcome(self, step: Step, old: Outcome, new: Outcome) -> Outcome:
        if step.component not in self._shares:
            return old
        posterior = self.blended(step, old.posterior, new.posterior)
        keys = "mean", "spread"
        if step.trajectory is None:
            seen = unchanged(replace(step, prior=posterior, companions=())).results
            results = {f"posterior_{key}": seen[f"prior_{key}"] for key in keys}
        else:
            share, names = self._at_observations(step), [f"posterior_{key}" for key in keys]
            results = {key: _blend(old.results[key], new.results[key], share) for key in names}
        return replace(old, posterior=posterior, results=old.results | results)

    def _reach(self, step: Step) -> tuple[Reach | None, list[_Piece]]:
        reach = self._inner.ensemble_filter(step.component).reach(step)
        terms = np.column_stack(self._terms[step.component])
        return reach, [_Piece(terms[each.rows], each) for each in reach.locations] if reach else []

    def _on_grids(self, step: Step) -> dict[str, Any]:
        reach, pieces = self._reach(step)
        shares: dict[str, Any] = dict.fromkeys(step.setup.analysed, self._overall)
        pieces = step.tasks.map(_Piece, pieces)  # so that a graph holds each one once
        for grid, fields in step.setup.groups.items():
            if reach is None or not grid.positions:
                continue
            variables = []
            for field in fields:
                zeros = np.zeros((1,) * (1 + len(field.dims)))
                values = split_pointwise(step.tasks, zeros, step.setup.blocks(grid))
                variables.append(
                    block_inputs(step, field, values=values, masked=False, levels=reach.is_vertical)
                )
            arguments = [
                (self._test, [pieces[i] for i in near], reach.selector_of(step, grid, block))
                for block, near in enumerate(reach.near(grid))
            ]
            results = map_blocks(step, grid, block_shares, variables, arguments)
            for index, field in enumerate(fields):
                shares[field.name] = join_blocks(step, grid, results, index, field.row_shape)
        return shares

    def _at_observations(self, step: Step) -> Array:
        (reach, pieces), tasks = self._reach(step), step.tasks
        pieces, parts = tasks.map(_Piece, pieces), list[Result]()
        for index, piece in enumerate(step.plan.pieces):
            count = len(piece.rows)
            if reach is None or piece.points is None:
                parts.append(np.full((count, 1), self._overall))
                continue
            near = [pieces[i] for i in reach.reaching(piece.points)]
            kernel = block_kernel(step, set_shares, self._test, near, reach.selector)
            blank = Sample(np.zeros((count, 1)), np.zeros(count, np.int8))
            settings = VariableSettings(step.setup.analysed_as(piece) or OBSERVED)
            where = pieces[index], step.setup.layout.space, settings
            parts.append(tasks.call(_values, tasks.call(analyse_sample, blank, *where, kernel)))
        return step.plan.collect(tasks, parts, 1)[:, 0]


def block_shares(
    block: Block, test: Test, pieces: list[_Piece], selector: Selector
) -> list[np.ndarray]:
    with single_threaded_blas():
        set_shares(block, test, pieces, selector)
    return [variable.values[0].reshape(variable.shape) for variable in block.variables]


def set_shares(block: Block, test: Test, pieces: list[_Piece], selector: Selector) -> None:
    """Fill variables of one member, which come as zeros."""
    if not pieces:
        return
    terms = np.concatenate([piece.terms for piece in pieces])
    locations = [piece.locations for piece in pieces]
    for tile, targets in selector.select(block, locations, terms[:, 0] > 0):
        sums = Terms(*(tile.taper @ terms[tile.observations]).T)
        squares = np.maximum((tile.taper**2).sum(axis=1), np.finfo(float).tiny)
        # It fades with the taper where observations end.
        share = np.nan_to_num(test(sums, squares)).clip(0, 1) * np.minimum(sums.used, 1)
        for target in targets:
            target.variable.values[0, target.first : target.last][:, tile.columns] = share
            target.mark_reached(tile.columns)


def _values(sample: Sample) -> np.ndarray:
    return sample.values


def _blend(old: Array, new: Array, share: Any) -> Array:
    change = share * (new - old)
    return np.where(np.isfinite(change), old + change, old).astype(old.dtype)
