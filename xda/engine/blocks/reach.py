"""Which pieces of observations reach which blocks, decided from positions alone."""

import math
import weakref
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property, reduce
from itertools import product
from typing import Any

import numpy as np

from xda.covariance.localization import EVERYWHERE, Localization, Profile
from xda.engine.blocks.select import Locations, Selector, Tile
from xda.engine.blocks.variable import measure_of
from xda.engine.setup import Setup, by_quantity
from xda.engine.step import Step
from xda.errors import ObservationError, SettingsError, warn
from xda.grid.blocks import block_slices
from xda.grid.horizontal.base import Grid
from xda.grid.horizontal.coarse import Coarse
from xda.grid.horizontal.space import Space
from xda.grid.labels import holds_dates, with_biases
from xda.grid.layout import Arrays, Field
from xda.grid.times import duration, elapsed
from xda.grid.vertical.coordinate import Vertical
from xda.kernels.spatial.taper import taper as taper_at
from xda.obs.column import through_column
from xda.obs.plan import Piece, Plan
from xda.obs.position import at_surface, has_level, levels_along
from xda.obs.sources import Interpolated
from xda.obs.status import Status
from xda.settings import names

_REMEMBERED_PAIRS = 2_000_000  # columns times observations
_SAMPLED_POINTS = 50_000
_COMPARED_PIECES = 256  # with more, a search is quicker than comparing each with every block


class Reach:
    """A localisation resolved against a plan. It lasts as long as the plan does.

    Attributes:
        locations: Those of each piece.
        placed: The numbers of the pieces that have positions.
        selector: What picks observations within a block.
    """

    @classmethod
    def of(cls, step: Step, localization: Localization, stride: int = 1) -> "Reach":
        inputs = step.plan, localization, stride
        reach = step.setup.cached(cls, lambda: cls(step.setup, *inputs, step.prior), *inputs)
        if reach._read is not None and reach._read() is not step.prior:  # levels may have moved
            return step.setup.cached(
                (cls, "state"), lambda: cls(step.setup, *inputs, step.prior), *inputs, step.prior
            )
        return reach

    def __init__(
        self,
        setup: Setup,
        plan: Plan,
        localization: Localization,
        stride: int = 1,
        state: Arrays | None = None,
    ) -> None:
        self.setup, self.plan, self.localization, self.stride = setup, plan, localization, stride
        self._read: weakref.ref[Arrays] | None = None  # the state, if its levels placed any row
        self._check()
        profiles, levels = self._verticals(state or Arrays(setup.layout, setup.layout.template))
        self.selector = Selector(profiles, localization.max_observations)
        self.locations = [self._locations(piece, levels) for piece in plan.pieces]
        self.placed = [i for i, piece in enumerate(self.locations) if piece.points is not None]
        self._near: dict[Grid, list[list[int]]] = {}
        self._tiles: dict[Hashable, list[Tile]] = {}

    @property
    def is_vertical(self) -> bool:
        return bool(self.selector.vertical)

    @property
    def differs_by_place(self) -> bool:
        """Whether two columns may see different observations."""
        return bool(self.localization.horizontal or self.localization.max_observations)

    def near(self, grid: Grid) -> list[list[int]]:
        """For each block of a grid, the pieces that may reach it."""
        if grid not in self._near:
            self._near[grid] = [
                self.reaching(grid.space.embed(grid.block_positions(block)))
                for block in block_slices(self.setup.blocks(grid))
            ]
        return self._near[grid]

    def reaching(self, points: Any) -> list[int]:
        """The pieces that may reach some of these points (n, k)."""
        return self._boxes.reaching(points) if self.placed else []

    def updating(self, name: str) -> list[int]:
        """The pieces that may update a variable."""
        return [i for i, piece in enumerate(self.locations) if piece.may_update(name)]

    def selector_of(self, step: Step, grid: Grid, block: Hashable) -> Selector:
        """That of one block. In a small problem, it keeps its tapers from cycle to cycle."""
        if step.tasks.lazy or grid.size * len(step.table) > _REMEMBERED_PAIRS:
            return self.selector
        return replace(self.selector, kept_tiles=self._tiles.setdefault((grid, block), []))

    def coarse(self, grid: Grid) -> Coarse:
        """A grid's nodes at this stride. They outlast the plan."""
        return self.setup.cached((Coarse, grid, self.stride), lambda: Coarse(grid, self.stride))

    def time_taper(self, step: Step) -> np.ndarray | None:
        """Each observation's taper by its distance in time from the analysis, if there is one."""
        taper, table = self.localization.time, step.table
        if taper is None or not len(table):
            return None
        if step.time is None or "time" not in table:
            raise SettingsError(
                "Localization.time needs a `time` column in the observations, and a single "
                "`time` coordinate on the prior."
            )
        dated = holds_dates(np.asarray(step.time))
        profile = taper.profile(lambda amount: duration(amount, dated))
        return taper_at(np.abs(elapsed(table["time"], step.time)), *profile)

    @cached_property
    def _boxes(self) -> "_Boxes":
        return _Boxes(self.setup.layout.space, {i: self.locations[i] for i in self.placed})

    def _check(self) -> None:
        setup, table, localization = self.setup, self.plan.table, self.localization
        setup.check_quantities(localization.horizontal, "Localization.horizontal", table)
        setup.check_quantities(localization.variables, "Localization.variables", table)
        for updated in (localization.variables or {}).values():
            for name in names(updated):
                setup.layout.require(name, "Localization.variables")
        if not len(table):
            return
        for field in setup.fields:
            setup.layout.require_place(field)
        if localization.horizontal and not setup.layout.space.axes:
            raise SettingsError(
                "No variable has a position that the observations also have, so nothing can be "
                "localised. Give both positions, or use no localisation. Parameters belong in the "
                "Dataset whose fields are observed."
            )

    def _verticals(self, state: Arrays) -> tuple[dict[str, Profile], dict[str, np.ndarray]]:
        """By vertical measure: the taper, and the level (n,) of each observation."""
        taper, table = self.localization.vertical, self.plan.table
        if taper is None:
            return {}, {}
        measures: dict[str, list[Field]] = {}
        for field in self.setup.fields:
            if field.vertical is None:
                continue
            if self.stride > 1 and field.vertical.levels is None:
                raise SettingsError(
                    f"The levels of {field.name!r} differ between columns, so a node has none to "
                    "localise by. Use stride=1, or no Localization.vertical."
                )
            measures.setdefault(measure_of(field.vertical), []).append(field)
        if not measures:
            raise SettingsError(
                "Localization.vertical is set, but no analysed variable has levels."
            )
        layout, profiles, levels = self.setup.layout, {}, {}
        surface = at_surface(table, layout)
        placed, soil = has_level(table, layout) | surface, np.zeros(len(table), bool)
        for piece in self.plan.pieces:
            soil[piece.rows] = any(each.in_soil for each in _observed_along(piece))
        # The taper must suit the measure that most of the state is in.
        main = max(measures, key=lambda m: sum(math.prod(field.shape) for field in measures[m]))
        unsuited: list[str] = []
        for measure, fields in measures.items():
            # Each set of levels may be the one that some observations are placed by.
            verticals = list(dict.fromkeys(field.vertical for field in fields if field.vertical))
            try:
                profiles[measure] = taper.profile(verticals[0].length)
            except SettingsError:
                if measure == main:
                    raise
                profiles[measure], levels[measure] = EVERYWHERE, np.full(len(table), np.nan)
                unsuited += [field.name for field in fields]
                continue
            found = reduce(_first_known, (levels_along(table, v, layout) for v in verticals))
            if not verticals[0].above_ground:  # only this measure serves both soil and air
                found = np.where(soil == verticals[0].in_soil, found, np.nan)
            levels[measure] = self._by_columns(found, fields, placed, surface | soil, state)
            lost = placed & np.isnan(levels[measure])
            for piece in self.plan.pieces:
                updates = self._updates(piece)
                updated = [
                    field.name for field in fields if updates is None or field.name in updates
                ]
                if updated and lost[piece.rows].any() and not piece.source.from_other_component:
                    warn(
                        f"Observations of {piece.quantity!r} cannot be placed along "
                        f"{verticals[0].name!r}, so in {updated[0]!r} they are localised "
                        "horizontally only. Add that position, or see Localization.variables."
                    )
        if unsuited and placed.any():
            warn(
                f"Localization.vertical is a distance in {main}, which does not measure the levels "
                f"of {', '.join(unsuited)}, so those are localised horizontally only. To keep "
                "observations from them, see Localization.variables."
            )
        return profiles, levels

    def _by_columns(
        self,
        levels: np.ndarray,
        fields: list[Field],
        placed: np.ndarray,
        on_ground: np.ndarray,
        state: Arrays,
    ) -> np.ndarray:
        """`levels`, with those that are lacking found from other positions in the same column."""
        if not (placed & np.isnan(levels)).any():
            return levels
        levels, table = levels.copy(), self.plan.table
        by_vertical = {field.vertical: field for field in fields}
        own = {vertical: np.zeros(len(table), bool) for vertical in by_vertical}
        for piece in self.plan.pieces:
            for vertical in own.keys() & _observed_along(piece):
                own[vertical][piece.rows] = True
        # A model level counts along the observed variable, so that has the first turn.
        rest = [(each, on_ground if each and each.in_soil else placed) for each in own]
        for vertical, among in [*own.items(), *rest]:
            rows = np.flatnonzero(among & placed & np.isnan(levels))
            if len(rows):
                field = by_vertical[vertical]
                found = through_column(table.take(rows), field, state, on_ground[rows])
                if found is not None:
                    levels[rows], self._read = found, weakref.ref(state)
        return levels

    def _updates(self, piece: Piece) -> frozenset[str] | None:
        updates, state = by_quantity(self.localization.variables, piece), self.setup.layout.template
        return None if updates is None else frozenset(with_biases(state, names(updates)))

    def _locations(self, piece: Piece, levels: dict[str, np.ndarray]) -> Locations:
        horizontal = self.localization.horizontal
        taper = by_quantity(horizontal, piece)
        if taper is None and horizontal is not None:
            raise SettingsError(
                f"Localization.horizontal has no taper for {piece.quantity!r}, and no 'default'."
            )
        profile = EVERYWHERE if taper is None else taper.profile(self.setup.layout.space.length)
        updates = self._updates(piece)
        grids = [
            grid
            for grid, fields in self.setup.groups.items()
            if updates is None or any(field.name in updates for field in fields)
        ]
        status = np.zeros(len(piece.rows), np.int8)
        if piece.points is None and piece.source.field is None and self._needs_place(piece):
            self._require_axes(piece)
            status[:] = Status.MISSING_POSITION
        else:
            status[self._out_of_reach(piece, profile, grids)] = Status.OUT_OF_REACH

        own_levels = {measure: values[piece.rows] for measure, values in levels.items()}
        if piece.source.from_other_component and levels:  # they lie at the interface
            for vertical in filter(None, (field.vertical for field in self.setup.fields)):
                if self.selector.vertical[measure := measure_of(vertical)] != EVERYWHERE:
                    own_levels[measure] = np.full(len(piece.rows), vertical.interface)
        return Locations(piece.rows, piece.points, profile, own_levels, updates, status)

    def _needs_place(self, piece: Piece) -> bool:
        """An observation of a parameter does not, nor any of a single column."""
        layout, name = self.setup.layout, self.setup.variable_of(piece)
        return bool(layout.space.axes if name is None else layout.field(name).grid.positions)

    def _require_axes(self, piece: Piece) -> None:
        axes = self.setup.layout.space.axes
        if any(axis not in self.plan.table for axis in axes):
            raise ObservationError(
                f"To be localised, observations of {piece.quantity!r} need {' and '.join(axes)}."
            )

    def _out_of_reach(self, piece: Piece, profile: Profile, grids: list[Grid]) -> Any:
        """Which of a piece's observations are sure to reach nothing on `grids`: (n,), or all."""
        if not all(grid.positions for grid in grids):  # a global parameter is always in reach
            return False
        if not grids or piece.points is None:
            return True
        space, source = self.setup.layout.space, piece.source
        radius = space.reach(profile.cutoff)
        near = np.zeros(len(piece.rows), bool)
        if (
            self.stride == 1
            and isinstance(source, Interpolated)
            and source.parts[0].field.grid in grids
        ):
            corners = source.across.index[piece.within]
            nodes = (
                source.parts[0].field.grid.points_at(corners.ravel()).reshape(*corners.shape, -1)
            )
            points = piece.points[:, None]
            near = space.gap(nodes, nodes, points, points).min(axis=1) <= radius
        # Some of a grid's points settle nearly all, and spare a tree of every one.
        for most, grid in product((_SAMPLED_POINTS, None), grids):
            if not near.all():
                near[~near] = _within(self._tree(grid, most), piece.points[~near], radius)
        return ~near

    def _tree(self, grid: Grid, most: int | None) -> Any:
        """Of the places where weights are solved, or of at `most` so many of them."""

        def build() -> Any:
            if self.stride > 1:
                return grid.space.tree(self.coarse(grid).points())
            points = grid.points_at(np.arange(0, grid.size, every))
            return grid.space.tree(points[np.isfinite(points).all(axis=1)])

        every = 1 if most is None or self.stride > 1 else math.ceil(grid.size / most)
        return self.setup.cached(("tree", grid, self.stride, every), build)


def _observed_along(piece: Piece) -> list[Vertical]:
    field = piece.source.field
    return [field.vertical] if field is not None and field.vertical is not None else []


def _within(tree: Any, points: np.ndarray, radius: float) -> np.ndarray:
    # Any point will do, so the search may stop at the first that is clearly within reach.
    found = tree.query(points, eps=10)[0] <= radius
    found[~found] = tree.query(points[~found])[0] <= radius
    return found


class _Boxes:
    """The bounding boxes of some pieces, and how far beyond them each reaches."""

    def __init__(self, space: Space, pieces: dict[int, Locations]) -> None:
        self._space, self._numbers = space, np.array(list(pieces))
        self._boxes = np.array([_box(piece.points) for piece in pieces.values()])
        self._radii = np.array([space.reach(piece.profile.cutoff) for piece in pieces.values()])

    def reaching(self, points: np.ndarray) -> list[int]:
        low, high = _box(points)
        near = slice(None)
        if len(self._numbers) > _COMPARED_PIECES and np.isfinite(low).all():
            tree, furthest = self._centres
            within = (np.linalg.norm(high - low) / 2 + furthest) * (1 + 1e-6)
            near = tree.query_ball_point((low + high) / 2, within, return_sorted=True)
        gaps = self._space.gap(low, high, self._boxes[near, 0], self._boxes[near, 1])
        return self._numbers[near][gaps <= self._radii[near]].tolist()

    @cached_property
    def _centres(self) -> tuple[Any, float]:
        """A tree of the boxes' centres, and how far from its centre any piece reaches."""
        furthest = np.linalg.norm(self._boxes[:, 1] - self._boxes[:, 0], axis=1) / 2 + self._radii
        return self._space.tree(self._boxes.mean(axis=1)), furthest.max()


def _first_known(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(first), second, first)


def _box(points: Any) -> np.ndarray:
    """The low and high corners (2, k) of points, leaving out NaN."""
    return np.array([np.fmin.reduce(points, axis=0), np.fmax.reduce(points, axis=0)])
