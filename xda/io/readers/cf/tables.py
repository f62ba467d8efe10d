"""The observed variables of a CF dataset, each as a table."""

from collections.abc import Iterator, Mapping
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from xda.errors import ObservationError
from xda.grid.labels import attribute
from xda.io.readers.cf.coordinates import coordinates, is_time_offset, time_columns, undated_columns
from xda.io.readers.cf.ownership import Ownership
from xda.io.readers.cf.variables import Variables, column_name, linked
from xda.io.readers.cf.verticals import Verticals
from xda.io.readers.decoding import measurements, numbers, outside_valid_range, text, times
from xda.io.readers.protocol import Source
from xda.io.readers.rows import Gather, Links, flagged_rows, flatten, gatherer, status_column

_IDENTIFIERS = {"timeseries_id": "platform", "trajectory_id": "platform", "profile_id": "profile"}
_STRUCTURAL = {"cf_role", "sample_dimension", "instance_dimension", "grid_mapping_name"}
_ERROR_NAMES = ("{}_error", "{}_ERROR", "{}_err", "err_{}", "{}_uncertainty", "{}_uncert")
# Products that name their error in their own way: GHRSST L4 and OISST.
_ERRORS = {"analysed_sst": "analysis_error", "sst": "err"}


class Tables:
    """Yields a table for each wanted quantity, on a grid or along features."""

    def __init__(self, source: Source, named: Mapping[str, str] | None, links: Links) -> None:
        self.file = Variables(source, named, links)
        self.verticals, self.ownership = Verticals(self.file), Ownership(self.file)

    def __iter__(self) -> Iterator[xr.Dataset]:
        if not (names := self.names()):
            raise ObservationError(
                f"{self.file.label} has no variable of numbers that lies along a longitude and a "
                'latitude. Name those, as in columns={"lon": "X", "lat": "Y"}.'
            )
        for name in self.file.source.choose(names):
            yield self._table(self.file.all[name])

    def names(self) -> list[str]:
        """The variables that are observed quantities."""
        file = self.file
        others = {*file.bounds, *file.named.values(), *file.flags, *file.source.dataset.coords}
        others.update(*file.roles.values(), self.verticals.mere - set(file.source.wanted or ()))
        for one in file.all.values():
            others.update(attribute(one, "coordinates").split())
            others.update(error.name for error in self._errors(one))
        return [name for name, one in file.all.items() if name not in others and self._is_data(one)]

    def _is_data(self, one: xr.DataArray) -> bool:
        file = self.file
        described = one.dtype.kind == "f" or attribute(one, "units") or "scale_factor" in one.attrs
        return bool(
            one.ndim
            and one.dtype.kind in "fiu"
            and (described or attribute(one, "standard_name") or file.is_wanted(str(one.name)))
            and not _STRUCTURAL & one.attrs.keys()
            and not is_time_offset(file, one)
            and all(file.named.get(r) or file.along(one, file.roles[r]) for r in ("lon", "lat"))
        )

    def _errors(self, data: xr.DataArray) -> list[xr.DataArray]:
        file, name = self.file, str(data.name)
        if "error" in file.named:
            return file.along(data, [file.named["error"]])
        declared = [
            one
            for one in file.along(data, linked(data))
            if attribute(one, "standard_name").endswith("standard_error")
        ]
        declared.sort(key=lambda one: "total" not in str(one.name).removeprefix(name))
        usual = [pattern.format(name) for pattern in _ERROR_NAMES]
        return declared + file.along(data, [*usual, _ERRORS.get(name, "")])

    def _table(self, data: xr.DataArray) -> xr.Dataset:
        file = self.file
        columns: dict[str, Any] = {
            "quantity": str(data.name),
            "value": measurements(data, file.label),
            "standard_name": attribute(data, "standard_name"),
        }
        if errors := self._errors(data):
            columns["error"] = numbers(errors[0], file.label)
        gather = gatherer(columns["value"].notnull(), file.links)
        found = {role: coordinates(file, data, role) for role in ("lon", "lat", "time")}
        placing = {role: ranked[0] for role, ranked in found.items() if ranked}
        horizontal = {role: placing[role] for role in ("lon", "lat") if role in placing}
        columns.update({role: numbers(one, file.label) for role, one in horizontal.items()})
        if "time" in placing:
            columns.update(time_columns(file, data, placing["time"]))
        else:
            columns.update(undated_columns(file, data))
        dims = {dim for one in horizontal.values() for dim in one.dims if one.sizes[dim] > 1}
        positions, levels = self.verticals.columns(data, dims, gather)
        used = {dim for one in placing.values() for dim in one.dims}
        used.update(one.name for one in (*levels, *(o for ones in found.values() for o in ones)))
        for name, one in file.all.items():
            if (key := _IDENTIFIERS.get(attribute(one, "cf_role"))) and file.fits(one, data):
                columns[key] = text(one, data.dims)
            elif name in data.dims and name not in used and one.dtype.kind in "fiu":
                columns.setdefault(column_name(one), numbers(one))  # a level or a channel
        table = flatten(columns, [outside_valid_range(data)], links=file.links).assign(positions)
        in_use = self.verticals.in_use(levels, gather)
        for role, ranked in found.items():
            in_use.update({str(one.name): np.array(one is ranked[0]) for one in ranked})
            if len(ranked) > 1 and (gaps := table[role].isnull().values).any():
                nominal = gather((times if role == "time" else numbers)(ranked[1], file.label))
                if nominal.dtype.kind == table[role].dtype.kind:
                    table[role] = table[role].variable.where(~gaps, nominal)
                    filled = gaps & nominal.notnull().values
                    in_use[str(ranked[0].name)], in_use[str(ranked[1].name)] = ~filled, filled
        return self._flagged(data, table, gather, in_use)

    def _flagged(
        self,
        data: xr.DataArray,
        table: xr.Dataset,
        gather: Gather,
        in_use: dict[str, np.ndarray],
    ) -> xr.Dataset:
        """The table with the flags' verdicts. `in_use` has the rows that each position places."""
        flags = self.file.source.flags
        placing = [self.file.all[name] for name in in_use]
        flagged, doubts = flagged_rows(table), {}
        for flag, apply, quiet, of in self.ownership.claims(data, placing):
            verdict = flags.judge(flag, keep=data.dims, apply=apply, quiet=True)
            counts = reduce(np.logical_or, [in_use[name] for name in of] or [np.array(True)])
            flagged = flagged | (gather(verdict.bad).values & counts)
            if verdict.codes is not None:
                table[column_name(flag)] = gather(verdict.codes)
            if not quiet:
                doubts[str(flag.name)] = gather(verdict.doubtful).values & counts
        for name, where in doubts.items():
            flags.doubt(name, where & ~flagged)
        return table.assign(status=status_column(flagged))
