"""Longitudes and latitudes for a projected or rotated grid that holds none."""

import numpy as np
import xarray as xr

from xda.errors import FileError
from xda.grid.labels import attribute
from xda.grid.units import conversion
from xda.io.readers.decoding import numbers

_AXES = {
    "X": ("projection_x_coordinate", "projection_x_angular_coordinate", "grid_longitude"),
    "Y": ("projection_y_coordinate", "projection_y_angular_coordinate", "grid_latitude"),
}


def projection(dataset: xr.Dataset) -> list[xr.DataArray]:
    """The grid mapping and its x and y; nothing if the file lacks any of them."""
    variables = [dataset[name] for name in dataset.variables]
    named = {word.rstrip(":") for v in variables for word in attribute(v, "grid_mapping").split()}
    found = [
        one
        for one in variables
        if one.name in named or "grid_mapping_name" in one.attrs
        if attribute(one, "grid_mapping_name") != "latitude_longitude"
    ][:1]
    for axis, standard in _AXES.items():
        marked = [one for one in variables if attribute(one, "standard_name") in standard]
        usual = [v for v in variables if axis in (attribute(v, "axis"), str(v.name).upper())]
        found += (marked or usual)[:1]
    return found if len(found) == 3 else []


def with_positions(dataset: xr.Dataset, label: str) -> xr.Dataset:
    """The dataset with `lon` and `lat`, from its `projection`."""
    mapping, *axes = projection(dataset)
    try:
        import pyproj
    except ImportError as error:
        raise FileError(
            f"{label} is on a projected grid with no longitudes, which needs xda's `proj` extra: "
            "pip install pyproj."
        ) from error
    try:
        crs = pyproj.CRS.from_cf(dict(mapping.attrs))
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise FileError(
            f"{label}: the grid mapping {mapping.name!r} does not define a projection ({error}). "
            "Complete its attributes, or add longitudes and latitudes."
        ) from error

    def in_own_units(axis: xr.DataArray) -> xr.DataArray:
        values, units = xr.DataArray(numbers(axis)), attribute(axis, "units")
        if not crs.is_projected or not units:
            return values
        if units.startswith("rad"):  # the scanning angles of a geostationary satellite
            return values * float(mapping.attrs["perspective_point_height"])
        return values * conversion(units, "m")[0] / crs.axis_info[0].unit_conversion_factor

    y, x = xr.broadcast(*map(in_own_units, reversed(axes)))
    earth = crs.source_crs or crs.geodetic_crs
    places = pyproj.Transformer.from_crs(crs, earth, always_xy=True).transform(x.values, y.values)
    lon, lat = (np.where(np.isfinite(one), one, np.nan) for one in places)
    return dataset.assign_coords(
        lon=(x.dims, lon, {"units": "degrees_east"}), lat=(x.dims, lat, {"units": "degrees_north"})
    )
