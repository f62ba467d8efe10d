"""Data assimilation for the geosciences, on xarray and dask."""

from importlib.metadata import version as _version

import lazy_loader as _lazy_loader

from xda import _released

_released.install()

# The public names are listed in __init__.pyi, and each is imported on first use.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
__version__ = _version("xarray-da")
