"""Satellite products that spread CF variables over NetCDF-4 or HDF5 groups."""

import posixpath
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import xarray as xr

from xda.grid.labels import attribute
from xda.io.files import open_file
from xda.io.netcdf import netcdf_handle
from xda.io.readers.cf.tables import Tables
from xda.io.readers.cf.variables import GROUP, LINKS
from xda.io.readers.formats import gridded
from xda.io.readers.protocol import Reader, Source


def _walk(group: Any) -> Iterator[Any]:
    yield group
    for child in group.groups.values():
        yield from _walk(child)


def _dimensions(variable: Any) -> list[str]:
    """Names that are unique in the file. Plain HDF5 has none, so there the length must serve."""
    names: list[str] = []
    for dim in variable.get_dims():
        name = posixpath.join(dim.group().path, dim.name)
        if dim.name.startswith("phony_dim"):
            name = f"/length {len(dim)}"
        while name in names:
            name += "'"
        names.append(name)
    return names


def _merged(source: Source) -> xr.Dataset:
    """All groups as one. A variable keeps its own name unless another has it too; then its path."""
    if not source.head.startswith(b"\x89HDF"):
        return xr.Dataset()
    with netcdf_handle(source.path) as handle:
        if not handle.groups:
            return xr.Dataset()
        dims = {
            group.path: {name: _dimensions(one) for name, one in group.variables.items()}
            for group in _walk(handle)
            if group.variables
        }
    counts = Counter(name for own in dims.values() for name in own)
    names = {
        posixpath.join(group, name): name if counts[name] == 1 else f"{group}/{name}".lstrip("/")
        for group, own in dims.items()
        for name in own
    }

    def resolve(reference: str, group: str) -> str:
        """As CF does: a path, or the nearest variable of that name in the groups above."""
        path = posixpath.normpath(posixpath.join(group, reference))
        if path in names or group == "/":
            return names.get(path, posixpath.basename(reference))
        return resolve(reference, posixpath.dirname(group))

    variables = {}
    for group, own in dims.items():
        for name, stored in open_file(source.path, group=group, decode_cf=False).variables.items():
            one = stored.to_base_variable().copy(deep=False)
            one.dims = tuple(names.get(dim, dim) for dim in own[str(name)])
            for key in {"coordinates", "bounds", *LINKS} & one.attrs.keys():
                references = re.findall(r"[^\s,]+", attribute(one, key))
                one.attrs[key] = " ".join(resolve(word, group) for word in references)
            one.attrs[GROUP] = group
            variables[names[posixpath.join(group, str(name))]] = one
    return xr.Dataset(variables, attrs=source.dataset.attrs)


def detect(source: Source) -> bool:
    if not gridded.has_positions(_merged(source)):
        return False
    return not Tables(source, None, {}).names()  # Where the root has quantities, it is read.


def read(source: Source, *, columns: Mapping[str, str] | None = None) -> Iterator[xr.Dataset]:
    if (merged := _merged(source)).variables:
        source.dataset = merged
    return iter(Tables(source, columns, {}))


READER = Reader("groups", detect, read, generality=40)
