"""Checks that the members of an ensemble share their variables, units, grid and time."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from xda.errors import StateError, warn
from xda.grid.labels import attribute
from xda.io.ensembles.roles import Role


@dataclass(frozen=True)
class Member:
    """One member's lazy variables, its file, and what to call it in a message."""

    path: Path
    title: str
    variables: dict[Hashable, xr.Variable]


def check_structure(first: Member, other: Member, names: Sequence[Hashable]) -> None:
    """Refuse a member whose variables differ from the first's in shape or units."""
    for name in names:
        if name not in other.variables:
            raise missing_variable(name, other, first)
        ours, theirs = first.variables[name], other.variables[name]
        if dict(ours.sizes) != dict(theirs.sizes):
            raise StateError(
                f"{other.title} is on a different grid: {name!r} has dimensions "
                f"{dict(theirs.sizes)}, but {dict(ours.sizes)} in {first.title}. "
                "Regrid it or leave it out."
            )
        units = [str(variable.attrs.get("units", "")).strip() for variable in (ours, theirs)]
        if not same_units(*units):
            raise StateError(
                f"{name!r} has units {units[1]!r} in {other.title}, but {units[0]!r} in "
                f"{first.title}. Convert it, for example with preprocess=."
            )
        if ours.dims != theirs.dims:
            other.variables[name] = theirs.transpose(*ours.dims)


def missing_variable(name: Hashable, lacking: Member, having: Member) -> StateError:
    return StateError(
        f"{lacking.title} lacks the variable {name!r}, which {having.title} has. "
        "Leave that file out, or choose what all members have with variables=."
    )


def same_units(ours: str, theirs: str) -> bool:
    if ours == theirs or not (ours and theirs):
        return ours == theirs
    from cf_xarray.units import units

    try:
        return bool(units.Unit(ours) == units.Unit(theirs))
    except Exception:  # pint's parser raises errors of many kinds
        return False


def shared_variable(name: Hashable, role: Role, members: Sequence[Member]) -> xr.Variable | None:
    """The one copy, in memory, that stands for all members; None if each keeps its own."""
    first = members[0]
    source = first.variables[name]
    if role is Role.STATIC and source.ndim > 1 and source.size and _rows_differ(name, members):
        return None
    shared = source.compute()
    for member in members[1:]:
        if member.variables[name] is source:
            continue
        source = member.variables[name]
        theirs = source.compute()
        if role is Role.NOTE:
            _check_note(name, shared, theirs, first, member)
            stamp = name in ("date_written", "time_written")  # CAM's, by the computer's clock
            if shared.dtype.kind in "OSUT" and not stamp and not shared.equals(theirs):
                warn(f"The text {name!r} differs between members; that of {first.title} is kept.")
                break
        elif same_values(shared.values, theirs.values, rounding=role is not Role.TIME):
            if shared.dtype.kind == "f" and theirs.dtype.itemsize > shared.dtype.itemsize:
                shared = theirs
        elif role in (Role.STATIC, Role.LABEL):
            return None
        elif role is Role.TIME:
            raise StateError(
                f"{member.title} is valid at another time: {name!r} is {_span(theirs)}, but "
                f"{_span(shared)} in {first.title}. Leave it out, or pass member_dim={name!r} "
                "to use different times as members."
            )
        else:
            raise StateError(
                f"{member.title} is on a different grid: its {name!r} ({_span(theirs)}) differs "
                f"from that of {first.title} ({_span(shared)}). Regrid it or leave it out."
            )
    return shared


def _rows_differ(name: Hashable, members: Sequence[Member]) -> bool:
    """Spot a field that is merely named like grid description, from one row of two members."""
    pair = (members[0].variables[name], members[-1].variables[name])
    row = tuple(size // 2 for size in pair[0].shape[:-1])
    return not same_values(pair[0][row].values, pair[1][row].values, rounding=True)


def _check_note(
    name: Hashable, ours: xr.Variable, theirs: xr.Variable, first: Member, member: Member
) -> None:
    """A grid mapping's value means nothing, but its parameters place the grid."""
    if not attribute(ours, "grid_mapping_name"):
        return
    for key, value in ours.attrs.items():
        defining = key == "grid_mapping_name" or not isinstance(value, str)
        other = theirs.attrs.get(key)
        if defining and not same_values(np.asarray(value), np.asarray(other), rounding=True):
            raise StateError(
                f"{member.title} is on a different grid: {key} of {name!r} is {other}, but "
                f"{value} in {first.title}. Regrid it or leave it out."
            )


def same_values(ours: np.ndarray, theirs: np.ndarray, rounding: bool) -> bool:
    if ours.shape != theirs.shape:
        return False
    kinds = {ours.dtype.kind, theirs.dtype.kind}
    if not (rounding and "f" in kinds and kinds <= set("fiu")):
        try:
            return xr.Variable("n", ours.ravel()).equals(xr.Variable("n", theirs.ravel()))
        except TypeError:  # dates of different calendars
            return False
    if np.array_equal(ours, theirs, equal_nan=True):
        return True
    # Single precision may hide in a float64 variable. Fill values must not set the scale.
    with np.errstate(over="ignore"):
        single = [np.array_equal(v, v.astype("f4"), equal_nan=True) for v in (ours, theirs)]
    coarse = single[0] != single[1] or "float32" in (ours.dtype.name, theirs.dtype.name)
    precision = 2 * float(np.finfo("f4").eps) if coarse else 1e-12
    scale = float(np.abs(ours).max(initial=0, where=np.abs(ours) < 1e15))
    return np.allclose(ours, theirs, precision / 2, precision / 2 * scale, equal_nan=True)


def _span(variable: xr.Variable) -> str:
    values = variable.values.ravel()
    return str(values[0]) if values.size == 1 else f"{values[0]} to {values[-1]}"
