"""DART's ASCII observation sequences.

After the header, each record is: OBS n, the copies, the QC values, three links, obdef, a location,
kind and its number, any metadata of that type, seconds and days, and the error variance.
"""

import re
import unicodedata
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xda.errors import FileError, ObservationError
from xda.io.readers.protocol import Reader, Source
from xda.io.readers.rows import status_column

_MISSING = -888888.0
_REJECTED_ON_INPUT = 6
_RECORD = re.compile(r"^[ \t]*OBS[ \t]+\d+[ \t\r]*$", re.MULTILINE)
_COUNTS = re.compile(
    r"num_copies:\s*(\d+)\s+num_qc:\s*(\d+)\s+num_obs:\s*(\d+)\s+max_num_obs:\s*\d+[^\n]*\n"
)
_WIDTHS = {"loc3d": 4, "loc2s": 2, "loc1d": 1, "loc3Dxyz": 3}
_VERTICAL = {
    -1: ("elevation", "m"),
    1: ("level", ""),
    2: ("pressure", "Pa"),
    3: ("height", "m"),
    4: ("scale_height", ""),
}
_UNDEFINED_VERTICAL = -2
# Ocean converters store depth, of either sign, under the code for height.
_OCEAN = re.compile(
    r"(ARGO|ADCP|FLOAT|DRIFTER|GLIDER|MOORING|BOTTLE|[DSTX]?CTD|STD|[XMD]BT|APB|FERRYBOX)_"
    r"|(BATS|HFRADAR|OCEAN)_|TEMPERATURE$|.*(SALINITY|CURRENT_COMPONENT|SEA_SURFACE|_SS[THS]$)"
)
_EPOCH = np.datetime64("1601-01-01", "s")
_FIRST_CALENDAR_DAY = 36524  # 1701; smaller counts come from models that have no calendar


def detect(source: Source) -> bool:
    # Without its zero bytes and byte-order mark, ASCII in UTF-16 or UTF-32 is plain ASCII.
    head = source.head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    return re.match(rb"\s*obs_sequence\s", head) is not None or _is_binary(source)


def _is_binary(source: Source) -> bool:
    return b"obs_sequence" in source.head[:24] and b"\0" in source.head[:8]


def _real(word: str) -> float:
    try:
        return float(word)
    except ValueError:  # Fortran writes 1.0D+00, and 1.0-100 when the exponent is long.
        return float(re.sub(r"[dD]|(?<=\d)(?=[-+])", "e", word))


class _Header(NamedTuple):
    types: dict[int, str]  # the name of each type of observation
    copies: list[str]
    qcs: list[str]
    size: int  # the number of records


def _header(source: Source, header: str) -> _Header:
    counts = _COUNTS.search(header)
    names = [line.strip() for line in header[counts.end() :].split("\n")] if counts else []
    if counts is None or len(names) < int(counts[1]) + int(counts[2]):
        raise FileError(f"{source.path} lacks the whole header of a DART observation sequence.")
    copies, qcs, size = map(int, counts.groups())
    types = re.findall(r"^[ \t]*(\d+)[ \t]+(\S+)", header[: counts.start()], re.MULTILINE)
    by_number = {int(number): name for number, name in types}
    return _Header(by_number, names[:copies], names[copies : copies + qcs], size)


def _record(record: str, fields: int, location: str) -> list[float]:
    """The copies and QC values, the location, then type, seconds, days and variance."""
    words = record.replace(",", " ").split()
    start = fields + 5
    end = start + _WIDTHS[location]
    if words[start - 2 : start] != ["obdef", location] or words[end] != "kind":
        raise ValueError("its fields are not those that the header promises")
    if len(words) < end + 5:
        raise ValueError("it ends early")
    reals = map(_real, words[:fields] + words[start:end])
    return [*reals, int(words[end + 1]), int(words[-3]), int(words[-2]), _real(words[-1])]


def _rows(source: Source, records: list[str], fields: int, location: str) -> np.ndarray:
    """A row for each record, as `_record` lays it out."""
    path = source.path
    if location not in _WIDTHS:
        raise FileError(f"{path} has locations of type {location!r}; xda reads {list(_WIDTHS)}.")
    rows = np.empty((len(records), fields + _WIDTHS[location] + 4))
    for number, record in enumerate(records):
        try:
            rows[number] = _record(record, fields, location)
        except (ValueError, IndexError) as error:
            reason = "it ends early" if isinstance(error, IndexError) else error
            raise FileError(f"{path}: cannot read observation {number + 1}: {reason}.") from None
    return rows


def read(source: Source, *, max_qc: float = 3) -> Iterator[xr.Dataset]:
    path = source.path
    if _is_binary(source):
        raise FileError(
            f"{path} is a binary DART observation sequence. Convert it with DART's "
            "obs_sequence_tool and write_binary_obs_sequence = .false."
        )
    header, *records = _RECORD.split(source.text())
    types, copies, qcs, size = _header(source, unicodedata.normalize("NFC", header))
    if len(records) != size:
        raise FileError(
            f"{path} has {len(records)} observations, but its header says {size}. "
            "It may be truncated; copy or write it again."
        )
    observed = next((n for n, name in enumerate(copies) if "observation" in name.lower()), None)
    if observed is None:
        raise ObservationError(
            f"{path} has no copy named 'observation', only {copies}. An obs_seq.in holds no "
            "values; give an obs_seq.out or obs_seq.final."
        )
    tag = re.search(r"obdef\s+(\S+)", records[0]) if records else None
    location, fields = tag[1] if tag else "loc3d", len(copies) + len(qcs)
    rows = _rows(source, records, fields, location)
    kind = rows[:, -4].astype(int)
    rows[rows == _MISSING] = np.nan
    seconds, days, variance = rows[:, -3:].T
    if unknown := set(kind[kind >= 0].tolist()) - types.keys():
        raise FileError(f"{path} uses the types {sorted(unknown)}, which its header lacks.")
    quantity = np.array([types.get(code, "IDENTITY") for code in kind.tolist()], dtype=str)

    columns: dict[str, Any] = {
        re.sub(r"\W+", "_", f"dart {name.lower().removeprefix('dart ')}"): ("obs", rows[:, place])
        for place, name in enumerate(copies + qcs)
        if place != observed and not re.search(r"member\s+\d", name)
    }
    flagged = np.zeros(size, bool)
    incoming = _incoming_qc(qcs)
    for place, name in enumerate(qcs, len(copies)):
        codes = xr.DataArray(rows[:, place], dims="obs", name=name)
        rule = None
        if _is_darts_own(name):
            rule = codes.variable == _REJECTED_ON_INPUT
        elif name == incoming:
            rule = codes.variable > max_qc
        flagged |= source.flags.judge(codes, rule=rule, quiet=True).bad.values
    if (kind < 0).any():
        columns["state_index"] = ("obs", np.where(kind < 0, -kind, 0))
    elapsed = days * 86400 + seconds
    dated = (days >= _FIRST_CALENDAR_DAY).any()
    columns.update(
        _position(source, location, rows[:, fields:-4], quantity),
        quantity=("obs", quantity),
        value=("obs", rows[:, observed]),
        error=("obs", np.sign(variance) * np.sqrt(np.abs(variance))),  # Negative: refused later.
        time=("obs", _EPOCH + elapsed.astype("m8[s]") if dated else elapsed / 86400),
        status=status_column(flagged),
    )
    yield xr.Dataset(columns)


def _is_darts_own(qc: str) -> bool:
    return qc.lower().startswith("dart quality")


def _incoming_qc(qcs: list[str]) -> str | None:
    """As DART finds it, the first with QC in its name; or else the first that is not DART's."""
    others = [qc for qc in qcs if not _is_darts_own(qc) and "not initialized" not in qc]
    return next(
        (qc for qc in others if re.search("qc|quality control", qc.lower())),
        others[0] if others else None,
    )


def _position(
    source: Source, location: str, place: np.ndarray, quantity: np.ndarray
) -> dict[str, Any]:
    if location in ("loc1d", "loc3Dxyz"):
        return {axis: ("obs", values) for axis, values in zip("xyz", place.T, strict=False)}
    lon, lat = np.degrees(place[:, :2]).T
    lat = np.where(np.abs(np.abs(lat) - 90) < 1e-4, 90 * np.sign(lat), lat)  # pi/2, rounded up
    columns: dict[str, Any] = {"lon": ("obs", lon), "lat": ("obs", lat)}
    if location == "loc2s":
        return columns
    level, code = place[:, 2:].T
    if unknown := set(code.tolist()) - {*_VERTICAL, _UNDEFINED_VERTICAL}:
        raise FileError(f"{source.path} has the unknown vertical codes {sorted(unknown)}.")
    ocean = (code == 3) & np.isin(quantity, [q for q in set(quantity) if _OCEAN.match(q)])
    if ocean.any():
        columns["depth"] = ("obs", np.where(ocean, np.abs(level), np.nan), {"units": "m"})
    for number, (name, units) in _VERTICAL.items():
        if (own := (code == number) & ~ocean).any():
            columns[name] = ("obs", np.where(own, level, np.nan), {"units": units} if units else {})
    if "level" in columns:
        columns["level"][2]["counted_from"] = 1
    return columns


READER = Reader("dart", detect, read)
