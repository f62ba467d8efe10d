"""CF discrete sampling geometries: points, time series, profiles and trajectories."""

from collections.abc import Hashable, Iterator, Mapping

import numpy as np
import xarray as xr

from xda.errors import FileError, warn
from xda.grid.labels import attribute
from xda.io.readers.cf.tables import Tables
from xda.io.readers.cf.variables import has_role
from xda.io.readers.decoding import numbers
from xda.io.readers.formats import gridded
from xda.io.readers.protocol import Reader, Source
from xda.io.readers.rows import Links


def detect(source: Source) -> bool:
    declared = {str(key).lower(): str(value).lower() for key, value in source.dataset.attrs.items()}
    if declared.get("featuretype", "").startswith(("point", "timeseries", "profile", "trajectory")):
        return True
    lon, lat = gridded.positions(_along_time(source.dataset))
    return lon is not None and lat is not None and lon.dims == lat.dims and lon.ndim < 2


def read(source: Source, *, columns: Mapping[str, str] | None = None) -> Iterator[xr.Dataset]:
    source.dataset = _along_time(source.dataset)
    links, dataset = _links(source), source.dataset
    # Space that is reserved for features yet to come has no owner.
    for dim in list(links):
        if not (owned := links[dim][1] >= 0).all():
            _refuse_orphans(source, dataset.isel({dim: ~owned}), dim)
            dataset, links = dataset.isel({dim: owned}), _without(links, dim, owned)
    source.dataset = dataset
    yield from Tables(source, columns, _through_levels(source, links))


def _along_time(dataset: xr.Dataset) -> xr.Dataset:
    """OceanSITES and Copernicus give positions dimensions of their own, as long as time's."""
    lon, lat = gridded.positions(dataset)
    variables = [dataset[name] for name in dataset.variables]
    clock = next((one for one in variables if one.ndim == 1 and has_role(one, "time")), None)
    if lon is None or lat is None or clock is None or lon.dims == lat.dims:
        return dataset
    shared = {dim for one in variables if one.ndim > 1 and one.dtype != "S1" for dim in one.dims}
    if not lon.shape == lat.shape == clock.shape or shared & {*lon.dims, *lat.dims}:
        return dataset
    own = {lon.dims, lat.dims}
    own |= {v.dims for v in variables if v.shape == lon.shape and "POSITION" in str(v.name).upper()}
    moved = {
        one.name: xr.Variable(clock.dims, one.values, one.attrs, one.encoding)
        for one in variables
        if one.dims in own - {clock.dims}
    }
    return dataset.drop_vars(list(moved)).assign(moved)


def _through_levels(source: Source, links: Links) -> Links:
    """The World Ocean Database gives each variable a ragged dimension, and the depths another.

    A cast has a value at each of its depths or at none, so each value is linked to its depth.
    """
    variables = (source.dataset[name] for name in source.dataset.variables)
    ragged = (one for one in variables if one.ndim == 1 and one.dims[0] in links)
    levels = next((one for one in ragged if has_role(one, "vertical")), None)
    if levels is None:
        return links
    (casts, owners), linked = links[levels.dims[0]], dict(links)
    counts = np.bincount(owners, minlength=source.dataset.sizes[casts])
    for dim, (owner, places) in links.items():
        if owner != casts or dim == levels.dims[0]:
            continue
        depths = np.flatnonzero(np.isin(owners, places))
        if np.array_equal(owners[depths], places):
            linked[dim] = levels.dims[0], depths
        else:
            odd = (np.bincount(places, minlength=len(counts)) != counts)[np.unique(places)].sum()
            warn(
                f"{source.path}: in {odd} features, {dim!r} and {levels.name!r} differ in length, "
                f"so what lies along {dim!r} gets no vertical position."
            )
    return linked


def _refuse_orphans(source: Source, spare: xr.Dataset, dim: Hashable) -> None:
    for name, one in spare.data_vars.items():
        if dim in one.dims and one.dtype.kind == "f" and numbers(one).notnull().any():
            raise FileError(
                f"{source.path}: {name!r} has values that belong to no feature. "
                f"Correct the counts or indices of {dim!r}."
            )


def _without(links: Links, dim: Hashable, keep: np.ndarray) -> Links:
    renumbered = np.append(np.where(keep, np.cumsum(keep) - 1, -1), -1)
    kept = dict(links)
    for key, (owner, places) in links.items():
        if key == dim:
            kept[key] = owner, places[keep]
        elif owner == dim:
            kept[key] = owner, renumbered[places]
    return kept


def _links(source: Source) -> Links:
    """The owner of each element of a ragged dimension, or -1; outer features come first."""
    dataset = source.dataset
    links: dict[Hashable, tuple[Hashable, np.ndarray]] = {}
    for name in dataset.variables:
        one = dataset[name]
        sample, owner = attribute(one, "sample_dimension"), attribute(one, "instance_dimension")
        if not (sample or owner):
            continue
        if one.ndim != 1 or (sample or owner) not in dataset.sizes:
            raise FileError(
                f"{source.path}: {name!r} must have one dimension and name another that exists, "
                f"not {sample or owner!r}."
            )
        size = dataset.sizes[sample or owner]
        values = np.nan_to_num(numbers(one).values, nan=0 if sample else -1).astype(np.int64)
        if owner and values.max(initial=-1) >= size:
            raise FileError(
                f"{source.path}: {name!r} reaches {values.max()}, but {owner!r} has {size} "
                "elements. CF counts them from zero."
            )
        if sample and (values.sum() > size or (values < 0).any()):
            raise FileError(
                f"{source.path}: the counts in {name!r} add up to {values.sum()}, but {sample!r} "
                f"has {size} elements. Was the file cut along one dimension only?"
            )
        if owner:
            links[one.dims[0]] = (owner, values)
        else:
            places = np.repeat(np.arange(len(values)), values)
            places = np.pad(places, (0, size - len(places)), constant_values=-1)
            links[sample] = (one.dims[0], places)
    owners = {owner for owner, _ in links.values()}
    return dict(sorted(links.items(), key=lambda link: link[0] not in owners))


READER = Reader("dsg", detect, read, generality=50)
