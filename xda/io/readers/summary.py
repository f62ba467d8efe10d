"""What an observation file holds, before anything is chosen from it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd
import xarray as xr

from xda.io.readers.protocol import Source
from xda.io.readers.registry import read_source, reader_for
from xda.io.readers.rows import flagged_rows, row_units, usable_rows


@dataclass(frozen=True)
class QuantitySummary:
    """One quantity of a file: its rows, and how many are flagged or are usable but lack errors."""

    rows: int
    units: str
    flagged: int
    without_error: int

    @property
    def has_errors(self) -> bool:
        return self.without_error == 0


@dataclass(frozen=True)
class FileSummary:
    """What xda finds in an observation file."""

    format: str
    quantities: dict[str, QuantitySummary]
    columns: tuple[str, ...]
    #: The flags that reject rows, and those that only ride along as columns.
    flags_applied: tuple[str, ...] = ()
    flags_kept: tuple[str, ...] = ()
    #: As the reader gave them, so that the file need not be read again.
    tables: Sequence[xr.Dataset] = field(default=(), compare=False, repr=False)


def describe_observations_file(path: Path) -> FileSummary:
    """The format, quantities, columns and flags of one file."""
    source = Source(path, None, survey=True)
    reader = reader_for(source, None)
    found, columns = {}, {}
    tables = read_source(source, reader, {})
    for table in tables:
        columns.update(dict.fromkeys(str(key) for key in table.variables if key != "obs"))
        usable, size = usable_rows(table), table.sizes["obs"]
        rows = pd.DataFrame(index=range(size)).assign(
            quantity=table["quantity"].values.astype(str)[()],
            units=row_units(table),
            flagged=flagged_rows(table),
            lacking=usable & ~(table["error"].values > 0) if "error" in table else usable,
        )
        for quantity, own in rows.groupby("quantity", sort=False):
            found[str(quantity)] = QuantitySummary(
                rows=len(own),
                units=", ".join(filter(None, own["units"].unique())),
                flagged=int(own["flagged"].sum()),
                without_error=int(own["lacking"].sum()),
            )
    applied, kept = source.flags.applied, source.flags.kept - source.flags.applied
    return FileSummary(
        reader.name, found, tuple(columns), tuple(sorted(applied)), tuple(sorted(kept)), tables
    )
