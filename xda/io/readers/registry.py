"""The readers that xda has or was given, and the choice of one for each file."""

import importlib
import pkgutil
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, wraps
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xda.errors import FileError, ObservationError, SettingsError, XdaError, suggest
from xda.io.readers import formats
from xda.io.readers.cf.topics import is_general, may_judge, topic
from xda.io.readers.flags import has_flag_name, numbered_subject
from xda.io.readers.formats import frame
from xda.io.readers.headings import SPELLINGS
from xda.io.readers.protocol import Reader, Source
from xda.io.readers.rows import flagged_rows, status_column
from xda.obs.table import VERTICAL_COLUMNS

Table: TypeAlias = xr.Dataset | pd.DataFrame
Read: TypeAlias = Callable[..., Table | Iterable[Table]]
Format: TypeAlias = str | Read | None

# Those of `open_observations` itself.
_COMMON_OPTIONS = ("quantities", "error", "units", "qc", "format", "default_error", "accept_flags")
# What is not the quantity in a heading such as qc_temp, temp_qc_agg or temp_quality_flag.
_PLACING = {"lon", "lat", "time", *VERTICAL_COLUMNS}
_OWN_COLUMNS = {"quantity", "value", "error", "units", "status"}
_FLAG_WORDS = re.compile(r"^(qc|flag)[\W_]+|[\W_]*(qc|qartod|quality|flag).*|[\W_]+[a-z]+$")
_registered: dict[str, Reader] = {}


def register_reader(
    name: str, read: Read, *, detect: Callable[[Source], bool] | None = None
) -> None:
    """Teach `xda.open_observations` a format of your own, for the rest of this process.

    Args:
        name: What `format=` calls it, in any letter case. Registering it again replaces the reader.
        read: A function of a `Source`, which returns a table or yields several. A table is a pandas
            DataFrame with the headings that a CSV file may have, or a Dataset with `quantity` and
            `value` along `obs`, such as `xda.observations` makes. It uses the file's own names for
            quantities, and may lack errors: `open_observations` selects, renames, completes, joins
            and checks. Keyword-only arguments of `read` become options of `open_observations`.
        detect: A function of a `Source` that says whether the file has this format, usually from
            its `head`. It sees every file that is opened without `format=`, before xda's own
            readers do. Without it, the format must be named.

    Raises:
        SettingsError: If the name, or an option's, is one of xda's own.
    """
    if not isinstance(name, str) or not name.strip():
        raise SettingsError(f"A format needs a name, such as 'buoy', not {name!r}.")
    if name.lower() in _built_in():
        raise SettingsError(f"{name!r} is one of xda's own formats. Choose another name.")
    if not callable(read) or not (detect is None or callable(detect)):
        raise SettingsError(f"read and detect of {name!r} must be functions of a Source.")
    _registered[name.lower()] = _users_reader(name.lower(), read, detect)


def _users_reader(name: str, read: Read, detect: Callable[[Source], bool] | None = None) -> Reader:
    """One whose tables may be DataFrames, and are checked."""

    def detect_file(source: Source) -> bool:
        return detect is not None and source.data is None and detect(source)

    @wraps(read)  # which keeps its options
    def read_tables(source: Source, **options: Any) -> Iterator[xr.Dataset]:
        result: Any = read(source, **options)
        is_several = isinstance(result, Iterable) and not isinstance(result, Table)
        for table in result if is_several else [result]:
            if isinstance(table, pd.DataFrame):
                yield from frame.read(replace(source, data=table))
            elif _is_table(table):
                yield table.compute()
            else:
                raise ObservationError(
                    f"The reader {name!r} gave an unusable {type(table).__name__} for "
                    f"{source.path}. Return a DataFrame, or a Dataset with `quantity` and `value` "
                    "along `obs`."
                )

    reader = Reader(name, detect_file, read_tables, generality=-100)
    if taken := sorted(reader.options.keys() & {"paths", *_COMMON_OPTIONS}):
        raise SettingsError(
            f"The reader {name!r} has the option {taken[0]!r}, which open_observations keeps "
            "for itself. Rename it."
        )
    return reader


def _is_table(table: object) -> bool:
    if not isinstance(table, xr.Dataset) or not {"quantity", "value"} <= set(table.variables):
        return False
    return table["value"].dims == ("obs",)


@cache
def _built_in() -> dict[str, Reader]:
    modules = pkgutil.iter_modules(formats.__path__, f"{formats.__name__}.")
    found = [importlib.import_module(module.name).READER for module in modules]
    return {reader.name: reader for reader in sorted(found, key=lambda one: one.generality)}


def readers(format: Format = None) -> dict[str, Reader]:
    """Every reader by name, in the order in which they are tried; or that of a function."""
    if callable(format):
        name = getattr(format, "__name__", type(format).__name__)
        return {name: _users_reader(name, format)}
    return _registered | _built_in()


def reader_for(source: Source, format: Format) -> Reader:
    known = readers(format)
    if callable(format):
        return next(iter(known.values()))
    if format is not None:
        if not isinstance(format, str) or format.lower() not in known:
            raise SettingsError(f"Unknown format {format!r}. {suggest(format, known)}")
        reader = known[format.lower()]
        # Formats with fixed names cannot be forced on a file that lacks them.
        if reader.generality == 0 and not reader.detect(source):
            raise FileError(f"{source.path} is not laid out as the {reader.name} format requires.")
        return reader
    for reader in known.values():
        with _explained(source, reader):
            if reader.detect(source):
                return reader
    raise FileError(
        f"{source.path} is in none of the observation formats that xda reads "
        f"({', '.join(known)}). Save it as CSV, or build the table with xda.observations."
    )


@contextmanager
def _explained(source: Source, reader: Reader) -> Iterator[None]:
    """Name the file whose layout trips one of xda's readers. A user's keeps its own errors."""
    try:
        yield
    except (TypeError, ValueError, LookupError, AttributeError, OverflowError) as error:
        if isinstance(error, XdaError) or reader.name not in _built_in():
            raise
        raise FileError(
            f"{source.path} is not laid out as xda expects of the format {reader.name!r}. Name "
            "another with format=, or its coordinates with columns=; or open it yourself and "
            "build the table with xda.observations."
        ) from error


def read_source(source: Source, reader: Reader, options: dict[str, Any]) -> list[xr.Dataset]:
    with _explained(source, reader):
        tables = list(reader.read(source, **options))
    if reader.name in ("csv", "pandas"):
        return [_judge_columns(source, table) for table in tables]
    return tables


def _judge_columns(source: Source, table: xr.Dataset) -> xr.Dataset:
    """A plain table states no meanings, so its flags count only as the user accepts them."""
    size = table.sizes["obs"]
    quantity = np.broadcast_to(table["quantity"].values.astype(str), size)
    for name in map(str, list(table.variables)):
        if not (
            has_flag_name(name, table[name].attrs.get("units", "")) or name in source.flags.accepted
        ):
            continue
        # In a table with a column for each quantity, TEMP_QC is for TEMP alone.
        subject = numbered_subject(name, source.offered) or _FLAG_WORDS.sub("", name.lower(), 1)
        subject = subject.lower()
        own = np.char.lower(quantity) == subject
        apply = likely = True
        if not own.any():
            others = {str(key).lower() for key in (*source.offered, *table.variables)} - _PLACING
            if subject != name.lower() and subject in others:
                continue
            own, apply = ~own, is_general(name) or _is_of_place(name, table)
            others = {key for key in others - _OWN_COLUMNS if not has_flag_name(key)}
            likely = apply or may_judge(name, np.unique(quantity).tolist(), others)
        flag = table[name].broadcast_like(table["value"]).rename(name)
        bad = own & source.flags.judge(flag, apply=apply, quiet=not likely).bad.values
        if bad.any():
            status = status_column(bad)
            if "status" in table:
                status = status.where(~flagged_rows(table), table["status"].variable)
            table = table.assign(status=status)
    return table


def _is_of_place(flag: str, table: xr.Dataset) -> bool:
    """Whether a flag is named after the rows' position or time, as `pres_qc` may be."""
    roles = [role for role in _PLACING if role in table]
    names = ["position", "location", *(one for role in roles for one in SPELLINGS[role])]
    about = topic(flag) - {"adjusted"}
    return len(about) == 1 and len(min(about)) > 2 and any(n.startswith(min(about)) for n in names)


def read_sources(
    sources: Sequence[Source], format: Format, options: dict[str, Any]
) -> list[tuple[Source, xr.Dataset]]:
    """Each table of each file. A reader gets those of the options that are its own."""
    known = [name for reader in readers(format).values() for name in reader.options]
    if unknown := sorted(options.keys() - known):
        hint = suggest(unknown[0], [*known, *_COMMON_OPTIONS])
        raise SettingsError(f"open_observations has no option {unknown[0]!r}. {hint}")
    tables, unused = [], set(options)
    for source in sources:
        reader = reader_for(source, format)
        own = {name: value for name, value in options.items() if name in reader.options}
        unused -= own.keys()
        tables += [(source, table) for table in read_source(source, reader, own)]
    if unused:
        raise SettingsError(f"{sorted(unused)} do not apply to {listed(sources)}. Remove them.")
    return tables


def listed(sources: Sequence[Source]) -> str:
    more = f" or {len(sources) - 1} more files" if len(sources) > 1 else ""
    return f"{sources[0].path}{more}"
