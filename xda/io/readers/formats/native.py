"""NetCDF or Zarr in xda's own layout: `quantity` and `value` along `obs`."""

from collections.abc import Iterator

import xarray as xr

from xda.errors import FileError
from xda.io.files import open_file
from xda.io.readers.protocol import Reader, Source


def detect(source: Source) -> bool:
    return "obs" in source.dataset.dims and {"quantity", "value"} <= set(source.dataset.variables)


def read(source: Source) -> Iterator[xr.Dataset]:
    if not detect(source):
        raise FileError(f"{source.path} lacks 'quantity' and 'value' along a dimension 'obs'.")
    yield (open_file(source.path) if source.data is None else source.dataset).compute()


READER = Reader("xda", detect, read, generality=-1)
