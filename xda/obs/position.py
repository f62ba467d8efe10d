"""Observations' positions, in the terms of a state."""

import numpy as np

from xda.errors import ObservationError, UnitsError, warn
from xda.grid.horizontal.space import Space, Sphere
from xda.grid.layout import Layout
from xda.grid.units import conversion
from xda.grid.vertical.coordinate import Vertical, sea_depth
from xda.obs.table import VERTICAL_COLUMNS, Table

_HIGHEST_HECTOPASCALS = 1200.0
_HIGHEST_DECIBARS = 12000.0


def horizontal_position(table: Table, space: Space) -> list[np.ndarray] | None:
    """One array for each axis of the space; None if the table lacks any of them."""
    if not space.axes or any(axis not in table for axis in space.axes):
        return None
    if isinstance(space, Sphere):
        return [table["lon"], np.where(np.abs(table["lat"]) <= 90, table["lat"], np.nan)]
    return [
        in_units(table, axis, units) for axis, units in zip(space.axes, space.units, strict=True)
    ]


def vertical_position(table: Table, vertical: Vertical) -> np.ndarray | None:
    """Each row's place in the measure of `vertical`; None if no column can tell it."""
    options = []
    if vertical.above_ground and not vertical.is_below_surface:
        options += _heights(table, vertical, "height_above_ground", "height")
    elif vertical.kind == "height" and not vertical.is_below_surface:
        options += _heights(table, vertical, "height", "height_above_ground")
    elif vertical.kind in ("depth", "height"):
        down = 1.0 if vertical.kind == "depth" else -1.0
        opposite = "height" if vertical.kind == "depth" else "depth"
        for name, sign in ((vertical.kind, 1.0), (opposite, -1.0)):
            if name in table:
                options.append(sign * in_units(table, name, "m"))
        if "pressure" in table and vertical.is_below_surface:
            latitude = table["lat"] if "lat" in table and not vertical.is_sea_pressure else 45.0
            options.append(down * sea_depth(decibars(table), latitude))
    elif vertical.kind == "pressure" and "pressure" in table:
        pascals = _pascals(table, vertical)
        options.append(np.log(np.where(pascals > 0, pascals, np.nan)))
    counted = "level" in table and "counted_from" in table.source["level"].attrs  # as DART's are
    taken = (*VERTICAL_COLUMNS, "level") if counted else VERTICAL_COLUMNS
    if vertical.name in table and vertical.name not in taken:
        options.append(vertical.measure(in_units(table, vertical.name, vertical.units)))
    if counted and vertical.levels is not None:
        options.append(_counted_levels(table, vertical.levels, vertical.kind == "level"))
    if not options:
        return None
    position = options[0]
    for option in options[1:]:
        position = np.where(np.isnan(position), option, position)
    return position


def _counted_levels(table: Table, levels: np.ndarray, abstract: bool) -> np.ndarray:
    """Where each row's `level` lies among `levels`, counting those in their stored order."""
    number = in_units(table, "level", "")
    if abstract and levels.min() >= 1 and np.all(levels % 1 == 0):
        return number  # The coordinate holds the model's own numbers, perhaps only some of them.
    index = number - table.source["level"].attrs["counted_from"]
    return np.interp(index, np.arange(len(levels)), levels, left=np.nan, right=np.nan)


def _heights(table: Table, vertical: Vertical, own: str, other: str) -> list[np.ndarray]:
    """The columns that give heights in air, that of the levels' `own` datum first.

    Where the state has a ground, the `other` is left to the vertical that is measured likewise.
    """
    options = [in_units(table, own, "m")] if own in table else []
    if "depth" in table:
        options.append(-in_units(table, "depth", "m"))
    if other in table and vertical.ground is None:
        heights = in_units(table, other, "m")
        if (
            np.isfinite(heights) & np.isnan(options).reshape(len(options), len(table)).all(axis=0)
        ).any():
            datum = "the ground" if vertical.above_ground else "sea level"
            warn(
                f"{vertical.name!r} is measured from {datum}, and the observations' {other} is "
                "not. The state has no surface altitude, so the ground is taken to be at sea "
                f"level. Add a variable with the standard name surface_altitude, or give {own}."
            )
        options.append(heights)
    return options


def _across_datum(table: Table, vertical: Vertical, layout: Layout) -> np.ndarray | None:
    """Heights from the other datum, by the members' mean ground beneath each row."""
    column, sign = ("height", -1) if vertical.above_ground else ("height_above_ground", 1)
    field = layout.field_on(vertical)
    if vertical.ground is None or column not in table or field is None:
        return None
    ground = layout.arrange(vertical.ground(layout.template), field)
    ground = np.asarray(ground.mean(axis=tuple(range(1 + len(field.rows)))))
    ground = np.broadcast_to(ground, field.grid.shape).ravel()
    if not field.grid.positions:
        return in_units(table, column, "m") + sign * ground
    if (position := horizontal_position(table, field.grid.space)) is None:
        return None
    stencil = field.grid.locate([np.nan_to_num(axis) for axis in position])
    around = ground[stencil.index]
    weight = stencil.weight * np.isfinite(around) * stencil.inside[:, None]
    with np.errstate(invalid="ignore"):
        beneath = (np.nan_to_num(around) * weight).sum(axis=1) / weight.sum(axis=1)
    return in_units(table, column, "m") + sign * beneath


def levels_along(table: Table, vertical: Vertical, layout: Layout) -> np.ndarray:
    """Each row's place (n,) along `vertical`, from its place along any levels of the state.

    It is NaN where that cannot be told.
    """
    levels = np.full(len(table), np.nan)
    for other in (vertical, *layout.verticals(table.columns)):
        if not np.isnan(levels).any():
            break
        if (
            found := _converted(_own_position(table, other, vertical), other, vertical)
        ) is not None:
            levels = np.where(np.isnan(levels), found, levels)
    if np.isnan(levels).any() and (found := _across_datum(table, vertical, layout)) is not None:
        levels = np.where(np.isnan(levels), found, levels)
    return levels


def has_level(table: Table, layout: Layout) -> np.ndarray:
    """Whether each row (n,) has any vertical position."""
    named = {*VERTICAL_COLUMNS, *(each.name for each in layout.verticals(table.columns))}
    named |= {name for name in ("level", "scale_height") if _holds_numbers(table, name)}
    columns = [in_units(table, name, "") for name in named if name in table]
    return np.isfinite(columns).reshape(len(columns), len(table)).sum(axis=0) > 0


def at_surface(table: Table, layout: Layout) -> np.ndarray:
    """Whether all that is known of each row's (n,) level is the ground's, as of a station."""
    if not _holds_numbers(table, "elevation"):
        return np.zeros(len(table), bool)
    return np.isfinite(table["elevation"]) & ~has_level(table, layout)


def _holds_numbers(table: Table, name: str) -> bool:
    return name in table and table[name].dtype.kind in "fiu"


def _own_position(table: Table, other: Vertical, wanted: Vertical) -> np.ndarray | None:
    """By the column of its own name. The usual columns are read only for the `wanted` levels."""
    if other is wanted or (other.kind != wanted.kind and other.dim == wanted.dim):
        return vertical_position(table, other)
    if other.name not in table or other.name in VERTICAL_COLUMNS:
        return None
    return other.measure(in_units(table, other.name, other.units))


def _converted(places: np.ndarray | None, source: Vertical, target: Vertical) -> np.ndarray | None:
    """Places along one vertical in the measure of another, if the two are related."""
    if source.kind == target.kind and source.above_ground != target.above_ground:
        return None
    if places is None or source is target or source.kind == target.kind != "level":
        return places
    if {source.kind, target.kind} == {"depth", "height"}:
        return -places
    old, new = source.levels, target.levels
    if old is None or new is None or min(len(old), len(new)) < 2:
        return None
    numbered = source.kind == target.kind == "level"
    if numbered and _interleaved(old, new):
        return places
    if source.dim != target.dim and not (numbered and abs(len(old) - len(new)) == 1):
        return None
    # The same levels in other terms, or layers and their interfaces.
    order = np.argsort(old)
    index = np.interp(places, old[order], order) + (len(new) - len(old)) / 2
    return np.interp(index, np.arange(len(new)), new)


def _interleaved(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two sets of levels are the same or take turns, and so are in one measure."""
    both = np.concatenate([first, second])
    order = np.argsort(both, kind="stable")
    alternate = np.diff(order < len(first)).all() and np.diff(both[order]).all()
    return bool(alternate) or np.array_equal(np.sort(first), np.sort(second))


def in_units(table: Table, name: str, units: str) -> np.ndarray:
    """A column in `units`; as it is, if either side has none."""
    try:
        values = table[name].astype(float, copy=False)
        if not units or not table.units_of(name):
            return values
        return values * conversion(table.units_of(name), units)[0]
    except UnitsError as error:
        raise UnitsError(f"The observations' {name}: {error}") from None
    except ValueError:
        raise ObservationError(f"The observations' {name} must hold numbers.") from None


def decibars(table: Table) -> np.ndarray:
    """The pressure column as sea pressure."""
    pressure = in_units(table, "pressure", "dbar")
    if not table.units_of("pressure") and np.any(pressure > _HIGHEST_DECIBARS):
        raise UnitsError("Sea pressure without units is read as dbar; give vertical_units=.")
    # A sensor at the surface may read slightly below zero.
    return np.where((pressure < 0) & (pressure > -5), 0.0, pressure)


def _pascals(table: Table, vertical: Vertical) -> np.ndarray:
    """Air pressure. Without units, it is read only where a single reading makes sense."""
    pressure = in_units(table, "pressure", "Pa")
    if table.units_of("pressure") or not np.any(pressure > 0):
        return pressure
    # The whole column decides, so that every quantity is read alike.
    column = np.asarray(table.source["pressure"].values, float)
    column = column[column > 0]
    if np.median(column) > _HIGHEST_HECTOPASCALS:
        return pressure
    if vertical.levels is not None and np.isclose(conversion(vertical.units, "Pa")[0], 100):
        if column.max() <= _HIGHEST_HECTOPASCALS and column.max() < np.exp(vertical.levels.min()):
            return pressure * 100  # as pascals, all would lie above the top level
    raise UnitsError(
        f"The observations' pressure, such as {np.median(column):g}, could be Pa or hPa. "
        "Give vertical_units='hPa' or 'Pa', or a `units` attribute on the column."
    )
