"""Gridded products, such as GHRSST L4: every cell that has a value is an observation."""

from collections.abc import Iterator, Mapping

import xarray as xr

from xda.io.readers.cf_variables import Variables, has_role
from xda.io.readers.protocol import Reader, Source


def positions(source: Source) -> list[xr.DataArray | None]:
    """The first longitude and latitude in a file."""
    variables = [source.dataset[name] for name in source.dataset.variables]
    return [next((one for one in variables if has_role(one, r)), None) for r in ("lon", "lat")]


def detect(source: Source) -> bool:
    return all(one is not None for one in positions(source))


def read(source: Source, *, columns: Mapping[str, str] | None = None) -> Iterator[xr.Dataset]:
    return Variables(source, columns, {}).tables()


READER = Reader("gridded", detect, read, generality=60)
