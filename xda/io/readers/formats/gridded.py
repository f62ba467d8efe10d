"""Gridded products, such as GHRSST L4: every cell that has a value is an observation."""

from collections.abc import Iterator, Mapping

import xarray as xr

from xda.io.readers.cf.tables import Tables
from xda.io.readers.cf.variables import has_role
from xda.io.readers.projections import projection, with_positions
from xda.io.readers.protocol import Reader, Source


def positions(dataset: xr.Dataset) -> list[xr.DataArray | None]:
    """The first longitude and latitude in a file."""
    variables = [dataset[name] for name in dataset.variables]
    axes = projection(dataset)[1:]
    if len(grid := {dim for axis in axes for dim in axis.dims}) == 2:
        # The point beneath a geostationary satellite does not place the pixels of its image.
        variables = [one for one in variables if grid & set(one.dims)]
    return [next((one for one in variables if has_role(one, r)), None) for r in ("lon", "lat")]


def has_positions(dataset: xr.Dataset) -> bool:
    return all(one is not None for one in positions(dataset))


def detect(source: Source) -> bool:
    return has_positions(source.dataset) or bool(projection(source.dataset))


def read(source: Source, *, columns: Mapping[str, str] | None = None) -> Iterator[xr.Dataset]:
    dataset = source.dataset
    if "lon" not in (columns or {}) and not has_positions(dataset) and projection(dataset):
        source.dataset = with_positions(dataset, str(source.path))
    return iter(Tables(source, columns, {}))


READER = Reader("gridded", detect, read, generality=60)
