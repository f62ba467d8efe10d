"""What an observation file holds, before anything is chosen from it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from xda.errors import SettingsError
from xda.io.files import expand_paths
from xda.io.readers.protocol import Source
from xda.io.readers.registry import read_sources, reader_for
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


def describe_observations_file(
    path: str | Path, *, format: str | None = None, **options: Any
) -> FileSummary:
    """The format, quantities and columns of one file; `options` as for `open_observations`."""
    files = expand_paths(path)
    if len(files) > 1:
        raise SettingsError(f"{path} names {len(files)} files. Describe one at a time.")
    source = Source(files[0], None, survey=True)
    name = reader_for(source, format).name
    found, columns = {}, {}
    for _, table in read_sources([source], name, options):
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
    return FileSummary(name, found, tuple(columns))
