"""The diagonal norm C in which forecast errors are measured."""

from collections.abc import Mapping
from numbers import Real
from typing import TypeAlias

import numpy as np
import xarray as xr

from xda.diagnostics.area import rectilinear_shares
from xda.diagnostics.averaging import check_labels
from xda.engine.setup import Setup
from xda.errors import SettingsError, suggest
from xda.grid.horizontal.base import Rectilinear
from xda.grid.labels import is_time
from xda.grid.layout import Array, Field, Layout

Norm: TypeAlias = Mapping[str, float | xr.DataArray] | None


def check_norm(norm: Norm, area: bool) -> None:
    """Refuse what is no norm for any state."""
    if not isinstance(area, bool):
        raise SettingsError("area must be True or False. Cell areas of your own go into `norm`.")
    if norm is not None and not (isinstance(norm, Mapping) and norm):
        raise SettingsError(f"norm must hold weights by variable, as in {{'u': 1}}, not {norm!r}.")
    for name, weight in (norm or {}).items():
        if isinstance(weight, xr.DataArray) and weight.dtype.kind in "fiub":
            continue  # its values are checked block by block
        if not (isinstance(weight, Real) and 0 <= float(weight) < np.inf):
            raise SettingsError(
                f"norm: the weight of {name!r} must be a number of at least 0 or a DataArray of "
                f"them, not {weight!r}."
            )


def resolve_norm(setup: Setup, norm: Norm, area: bool) -> dict[Field, Array]:
    """The weights (1, *dims) of each variable that counts; axes of size 1 broadcast."""
    fields = {field.name: field for field in setup.fields}
    if norm is None:
        if len(fields) > 1:
            raise SettingsError(
                f"Errors in {', '.join(fields)} cannot be added without weights. Give norm=, as "
                f"in {{{next(iter(fields))!r}: 1.0}}, with 1 / (typical error)² for each."
            )
        norm = dict.fromkeys(fields, 1.0)
    weights = {}
    for name, weight in norm.items():
        if name not in fields:
            raise SettingsError(f"norm: {name!r} is no analysed variable. {suggest(name, fields)}")
        field = fields[name]
        if isinstance(weight, xr.DataArray):
            check_fits(setup.layout, field, weight, f"The norm of {name!r}")
            array = setup.layout.arrange(weight.variable, field).astype(float)
        else:
            array = np.full((1,) * (1 + len(field.dims)), float(weight))
        weights[field] = array * _area_shares(field) if area else array
    return weights


def check_fits(layout: Layout, field: Field, given: xr.DataArray, what: str) -> None:
    """Refuse an array with other dimensions or labels than a field's. Its times may differ."""
    times = [name for name in given.coords if name in field.dims and is_time(layout.template, name)]
    sizes = dict(zip(field.dims, field.shape, strict=True))
    check_labels(given.drop_vars(times), layout.template, sizes, what)


def _area_shares(field: Field) -> np.ndarray:
    grid = field.grid
    if grid.positions and not isinstance(grid, Rectilinear):
        raise SettingsError(
            f"area=True needs a rectilinear grid, and that of {field.name!r} is {grid.kind}. "
            "Multiply its weight in `norm` by the model's cell areas instead."
        )
    return rectilinear_shares(grid)
