"""Which pieces of observations reach which blocks, decided from positions alone."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from xda.covariance.localization import EVERYWHERE, Localization, Profile
from xda.engine.blocks.values import OBSERVED, measure_of
from xda.engine.step import Setup, Step
from xda.errors import ObservationError, SettingsError, warn
from xda.grid.blocks import block_slices
from xda.grid.horizontal.base import Grid
from xda.grid.horizontal.coarse import Coarse, Nodes
from xda.grid.labels import holds_dates
from xda.grid.times import duration, elapsed
from xda.kernels.spatial.taper import taper as taper_at
from xda.obs.plan import Piece, Plan
from xda.obs.position import vertical_position
from xda.obs.sources import Interpolated
from xda.obs.status import Status
from xda.obs.table import VERTICAL_COLUMNS
from xda.settings import names

_REMEMBERED_PAIRS = 2_000_000  # columns times observations
_COMPARED_PIECES = 256  # with more, a search is quicker than comparing each with every block
_WEIGHTS_BYTES = 32 * 2**20  # of the nodes that a task holds at once


@dataclass(frozen=True, eq=False)
class Place:
    """Where a piece's observations lie, and what they may update."""

    rows: np.ndarray  # (n,) in the table
    points: np.ndarray | None  # (n, k)
    profile: Profile
    levels: dict[str, np.ndarray]  # (n,) in each vertical measure; NaN where unknown
    updates: frozenset[str] | None  # None for every variable
    status: np.ndarray  # (n,)

    def may_update(self, name: str) -> bool:
        return self.updates is None or name in self.updates or name == OBSERVED


@dataclass(frozen=True)
class Rules:
    """The part of a localisation that is the same for every observation."""

    vertical: dict[str, Profile]  # by measure
    most: int | None


def by_quantity(setting: Any, piece: Piece) -> Any:
    """A setting that may be a mapping by quantity, or by observed variable, with a "default"."""
    if not isinstance(setting, Mapping):
        return setting
    keys = (piece.quantity, *(piece.source.variables or ())[:1], "default")
    return next((setting[key] for key in keys if key in setting), None)


class Reach:
    """A localisation resolved against a plan. It lasts as long as the plan does."""

    @classmethod
    def of(cls, step: Step, localization: Localization, stride: int = 1) -> "Reach":
        known = step.setup.reach
        same = known is not None and (known.localization, known.stride) == (localization, stride)
        if not same or known.plan is not step.plan:
            known = step.setup.reach = cls(step.setup, step.plan, localization, stride)
        return known

    def __init__(
        self, setup: Setup, plan: Plan, localization: Localization, stride: int = 1
    ) -> None:
        self.stride = stride
        self._nodes: dict[Grid, list[tuple[tuple[Nodes, ...], list[int]]]] = {}
        self._node_trees: dict[Grid, Any] = {}
        self.setup, self.plan, self.localization = setup, plan, localization
        setup.check_quantities(localization.horizontal, "Localization.horizontal", plan.table)
        setup.check_quantities(localization.variables, "Localization.variables", plan.table)
        for updated in (localization.variables or {}).values():
            for name in names(updated):
                setup.layout.require(name, "Localization.variables")
        if len(plan.table):
            for field in setup.fields:
                setup.layout.require_place(field)
            if localization.horizontal and not any(grid.positions for grid in setup.groups):
                raise SettingsError(
                    "No analysed variable has a position that the observations also have, so "
                    "nothing can be localised. Give both positions, or use no localisation."
                )
        self.rules, levels = self._verticals()
        self.places = [self._place(piece, levels) for piece in plan.pieces]
        self.placed = [i for i, place in enumerate(self.places) if place.points is not None]
        self.pairs: Any = None  # the taper between observations, once a method has needed it
        self._near: dict[Grid, list[list[int]]] = {}
        self._memory: dict[tuple[Grid, int, bool], list] = {}

    def near(self, grid: Grid) -> list[list[int]]:
        """For each block of a grid, the pieces that may reach it."""
        if grid not in self._near:
            self._near[grid] = [
                self._reaching(grid.space.embed(grid.block_positions(block)))
                for block in block_slices(self.setup.blocks(grid))
            ]
        return self._near[grid]

    def near_piece(self, index: int) -> list[int]:
        """The pieces that may reach the observations of one piece."""
        return self._reaching(self.places[index].points)

    def coarse(self, grid: Grid) -> Coarse:
        """A grid's nodes at this stride. They outlast the plan."""
        kept, key = self.setup.kept.setdefault(Coarse, {}), (grid, self.stride)
        if key not in kept:
            kept[key] = Coarse(grid, self.stride)
        return kept[key]

    def nodes(self, grid: Grid) -> list[tuple[tuple[Nodes, ...], list[int]]]:
        """For each block of a grid, its runs of nodes and the pieces that may reach those."""
        if grid not in self._nodes:
            self._nodes[grid] = [
                self._with_pieces(self.coarse(grid).of_block(block, self._most_nodes))
                for block in block_slices(self.setup.blocks(grid))
            ]
        return self._nodes[grid]

    def nodes_of_piece(self, index: int) -> tuple[tuple[Nodes, ...], list[int]] | None:
        """The same around a piece's observations, unless those are solved where they lie."""
        piece, grids = self.plan.pieces[index], [g for g in self.setup.groups if g.positions]
        if self.stride == 1 or self.rules.vertical or piece.points is None or not grids:
            return None
        field = piece.source.field
        grid = field.grid if field and field.grid in grids else grids[0]
        return self._with_pieces(self.coarse(grid).of_points(piece.points, self._most_nodes))

    @property
    def _most_nodes(self) -> int:
        return max(_WEIGHTS_BYTES // (8 * max(self.setup.layout.members, 40) ** 2), 256)

    def _with_pieces(self, runs: list[Nodes]) -> tuple[tuple[Nodes, ...], list[int]]:
        return tuple(runs), self._reaching(np.concatenate([run.points for run in runs]))

    def _reaches_nodes(self, grid: Grid, points: np.ndarray, profile: Profile) -> np.ndarray:
        if grid not in self._node_trees:
            self._node_trees[grid] = grid.space.tree(self.coarse(grid).points())
        # Any node will do, so the search may stop at the first that is clearly within reach.
        tree, radius = self._node_trees[grid], grid.space.reach(profile.cutoff)
        found = tree.query(points, eps=10)[0] <= radius
        found[~found] = tree.query(points[~found])[0] <= radius
        return found

    @cached_property
    def _extents(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The numbers, bounding boxes and radii of influence of the pieces with positions."""
        placed = self.placed
        radii = [self.setup.layout.space.reach(self.places[i].profile.cutoff) for i in placed]
        boxes = [_box(self.places[i].points) for i in placed]
        return np.array(placed), np.array(boxes), np.array(radii)

    @cached_property
    def _centres(self) -> tuple[Any, float]:
        """A tree of the pieces' centres, and how far from its centre any piece reaches."""
        _, boxes, radii = self._extents
        furthest = np.linalg.norm(boxes[:, 1] - boxes[:, 0], axis=1) / 2 + radii
        return self.setup.layout.space.tree(boxes.mean(axis=1)), furthest.max()

    def _reaching(self, points: Any) -> list[int]:
        placed, boxes, radii = self._extents
        if not len(placed):
            return []
        low, high = _box(points)
        if len(placed) > _COMPARED_PIECES and np.isfinite(low).all():
            tree, furthest = self._centres
            within = (np.linalg.norm(high - low) / 2 + furthest) * (1 + 1e-6)
            near = tree.query_ball_point((low + high) / 2, within, return_sorted=True)
            placed, boxes, radii = placed[near], boxes[near], radii[near]
        gaps = self.setup.layout.space.gap(low, high, boxes[:, 0], boxes[:, 1])
        return placed[gaps <= radii].tolist()

    def time_weights(self, step: Step) -> np.ndarray | None:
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

    def memory(self, step: Step, grid: Grid, block: int, nodes: bool = False) -> list | None:
        """Where a small problem in memory keeps a block's tapers from one cycle to the next."""
        if step.tasks.lazy or grid.size * len(step.table) > _REMEMBERED_PAIRS:
            return None
        return self._memory.setdefault((grid, block, nodes), [])

    def _verticals(self) -> tuple[Rules, dict[str, np.ndarray]]:
        taper, table = self.localization.vertical, self.plan.table
        verticals = {measure_of(f.vertical): f.vertical for f in self.setup.fields if f.vertical}
        profiles, levels = {}, {}
        if taper is not None and not verticals:
            raise SettingsError(
                "Localization.vertical is set, but no analysed variable has levels."
            )
        for field in self.setup.fields if taper and self.stride > 1 else ():
            if field.vertical and field.vertical.levels is None:
                raise SettingsError(
                    f"The levels of {field.name!r} differ between columns, so a node has none to "
                    "localise by. Use stride=1, or no Localization.vertical."
                )
        for measure, vertical in verticals.items() if taper else ():
            assert taper is not None
            profiles[measure] = taper.profile(vertical.length)
            found = vertical_position(table, vertical)
            levels[measure] = np.full(len(table), np.nan) if found is None else found
            for name in VERTICAL_COLUMNS:
                if name in table and (np.isnan(levels[measure]) & ~np.isnan(table[name])).any():
                    warn(
                        f"Observations placed by {name} cannot be placed along {vertical.name!r}, "
                        "so there they are localised horizontally only."
                    )
        return Rules(profiles, self.localization.max_observations), levels

    def _place(self, piece: Piece, levels: dict[str, np.ndarray]) -> Place:
        space, horizontal = self.setup.layout.space, self.localization.horizontal
        taper = by_quantity(horizontal, piece)
        if taper is None and horizontal is not None:
            raise SettingsError(
                f"Localization.horizontal has no taper for {piece.quantity!r}, and no 'default'."
            )
        profile = EVERYWHERE if taper is None else taper.profile(space.length)
        updates = by_quantity(self.localization.variables, piece)
        updates = None if updates is None else frozenset(names(updates))
        status = np.zeros(len(piece.rows), np.int8)
        grids = [
            grid
            for grid, fields in self.setup.groups.items()
            if updates is None or any(field.name in updates for field in fields)
        ]
        source = piece.source
        if piece.points is None and source.field is None:
            if any(axis not in self.plan.table for axis in space.axes):
                raise ObservationError(
                    f"To be localised, observations of {piece.quantity!r} need "
                    f"{' and '.join(space.axes)}."
                )
            status[:] = Status.MISSING_POSITION
        elif not grids or (piece.points is None and all(grid.positions for grid in grids)):
            status[:] = Status.OUT_OF_REACH
        elif piece.points is not None and self.stride > 1:
            if all(grid.positions for grid in grids):
                seen = [self._reaches_nodes(grid, piece.points, profile) for grid in grids]
                status[~np.any(seen, axis=0)] = Status.OUT_OF_REACH
        elif piece.points is not None and isinstance(source, Interpolated) and source.field:
            if grids == [source.field.grid]:
                corners = source.across.index[piece.within]
                nodes = grids[0].points_at(corners.ravel()).reshape(*corners.shape, -1)
                spots = piece.points[:, None]
                gaps = space.gap(nodes, nodes, spots, spots).min(axis=1)
                status[gaps > space.reach(profile.cutoff)] = Status.OUT_OF_REACH
        here = {measure: values[piece.rows] for measure, values in levels.items()}
        for field in self.setup.fields if source.borrowed and here else ():
            if vertical := field.vertical:
                here[measure_of(vertical)] = np.full(len(piece.rows), vertical.interface)
        return Place(piece.rows, piece.points, profile, here, updates, status)


def _box(points: Any) -> np.ndarray:
    """The low and high corners (2, k) of points, leaving out NaN."""
    return np.array([np.fmin.reduce(points, axis=0), np.fmax.reduce(points, axis=0)])
