"""Conventional reports in WMO BUFR: surface stations, ships, sondes and aircraft.

A message is a list of elements, in which a coordinate holds for all that follow until it is given
again. So each message is walked in order. In a compressed one, an element is an array of reports.
"""

import re
from collections import Counter
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.errors import FileError, warn
from xda.io.grib import ECCODES_LOCK
from xda.io.readers.protocol import Reader, Source
from xda.io.readers.rows import flatten

_SURFACE, _SOUNDING, _AIRCRAFT = (0, 1), 2, 4  # the data categories of BUFR's table A
_QUANTITIES = {
    "airTemperature": ("K", "air_temperature"),
    "dewpointTemperature": ("K", "dew_point_temperature"),
    "relativeHumidity": ("%", "relative_humidity"),
    "specificHumidity": ("kg/kg", "specific_humidity"),
    "mixingRatio": ("kg/kg", "humidity_mixing_ratio"),
    "windDirection": ("degree", "wind_from_direction"),
    "windSpeed": ("m/s", "wind_speed"),
    "windEastward": ("m/s", "eastward_wind"),
    "windNorthward": ("m/s", "northward_wind"),
    "nonCoordinatePressure": ("Pa", "surface_air_pressure"),
    "pressureReducedToMeanSeaLevel": ("Pa", "air_pressure_at_mean_sea_level"),
    "nonCoordinateGeopotential": ("m2 s-2", "geopotential"),
    "nonCoordinateGeopotentialHeight": ("m", "geopotential_height"),
    "oceanographicWaterTemperature": ("K", "sea_water_temperature"),
}
_AT_HEIGHT = re.compile(r"(\w+)At(2|10)M")  # older templates, as in airTemperatureAt2M
_CLOCK = ("year", "month", "day", "hour", "minute", "second")
_COORDINATES = {
    **{name: name for name in (*_CLOCK, "pressure", "height", "blockNumber", "stationNumber")},
    "longitude": "lon",
    "latitude": "lat",
    "geopotentialHeight": "height",
    "flightLevel": "height",
    "heightOfStation": "elevation",
    "heightOfStationGroundAboveMeanSeaLevel": "elevation",
    "heightOfSensorAboveLocalGroundOrDeckOfMarinePlatform": "height_above_ground",
    "depthBelowWaterSurface": "depth",
    "timePeriod": "delay",
}
_DRIFT = {"longitudeDisplacement": "east", "latitudeDisplacement": "north"}
_PLATFORMS = (
    "shipOrMobileLandStationIdentifier",
    "aircraftRegistrationNumberOrOtherIdentification",
    "aircraftFlightNumber",
    "marineObservingPlatformIdentifier",
    "shortStationName",
)
_VERTICAL = {"pressure": "Pa", "height": "m", "height_above_ground": "m", "depth": "m"}
# Marks that precede their element (tables 0 33 020 and 0 33 021), with the codes that reject it.
_OF_NEXT = {"qualityControlIndicationOfFollowingValue": (1, 2, 3), "qualityOfFollowingValue": (1,)}
_MARKS = ("associatedField", "percentConfidence", "qualityInformation", *_OF_NEXT)
_SIGNIFICANCE = "associatedFieldSignificance"
_FIELDS = (*dict.fromkeys(_COORDINATES.values()), *_DRIFT.values())
# For each significance of an associated field (table 0 31 021), the codes for suspect or bad.
_SUSPECT = {1: (1,), 2: (1, 2, 3), 5: (1, 3, 4), 6: (3, 4, 9), 8: (1,), 9: (1,), 21: ()}
_BATCH = 50_000  # records, which take far more memory than rows


def detect(source: Source) -> bool:
    # The length of the message and its edition follow, perhaps after a bulletin's heading.
    return re.search(rb"BUFR...[\x02-\x04]", source.head[:256], re.DOTALL) is not None


class _Message:
    """The values of a message. A call into ecCodes is slow, so each fetches as many as it can."""

    def __init__(self, message: Any) -> None:
        import eccodes

        self.handle, self._eccodes = message.codes_id, eccodes
        message["skipExtraKeyAttributes"] = 1  # units and widths, which halves the unpacking
        message["unpack"] = 1
        self.category, self.compressed = message["dataCategory"], message["compressedData"]
        self.size = message["numberOfSubsets"] if self.compressed else 1
        self.keys = list(self._walk(several=self.size < message["numberOfSubsets"]))
        self._counts = Counter(key.rpartition("#")[2] for key in self.keys)
        self._fetched: dict[str, list[float] | None] = {}

    def _walk(self, several: bool) -> Iterator[str]:
        """The keys in order, as far as the bit map that ends a report."""
        keys = self._eccodes.codes_bufr_keys_iterator_new(self.handle)
        try:
            while self._eccodes.codes_bufr_keys_iterator_next(keys):
                key = self._eccodes.codes_bufr_keys_iterator_get_name(keys)
                if key == "#1#dataPresentIndicator" and not several:
                    return
                yield key
        finally:
            self._eccodes.codes_bufr_keys_iterator_delete(keys)

    def _array(self, key: str) -> np.ndarray:
        values = self._eccodes.codes_get_double_array(self.handle, key)
        return np.where((values == 2147483647) | (values == -1e100), np.nan, values)

    def number(self, key: str) -> Any:
        """The value of a key such as "#2#pressure"; in a compressed message, of each report."""
        _, rank, name = key.split("#") if key[0] == "#" else ("", "1", key)
        if name not in self._fetched:
            # An attribute that only some of the elements have cannot be told by its rank.
            count = self._counts[name.partition("->")[0]]
            whole = not self.compressed and self._counts[name] == count
            values = self._array(name).tolist() if whole else []
            self._fetched[name] = values if len(values) == count else None
        if (fetched := self._fetched[name]) is not None:
            return fetched[int(rank) - 1]
        own = self._array(key)
        return own.item() if own.size == 1 else own

    def text(self, key: str) -> np.ndarray:
        words = np.char.strip(self._eccodes.codes_get_string_array(self.handle, key))
        return words[0] if words.size == 1 else words


@cache
def _quantity(name: str, category: int) -> tuple[str, dict[str, float]] | None:
    """The quantity that an element is, and the coordinates that it overrides."""
    fixed = _AT_HEIGHT.fullmatch(name)
    if (name := fixed[1] if fixed else name) not in _QUANTITIES:
        return None
    own = {"height_above_ground": float(fixed[2])} if fixed else {}
    if category in _SURFACE and "Geopotential" not in name:
        own["pressure"] = np.nan  # the standard level of a mountain station's geopotential
    if "Water" not in name:
        own["depth"] = np.nan
    if re.search("Water|Pressure|Geopotential", name):
        own["height_above_ground"] = np.nan
    return name, own


def _elements(message: _Message) -> list[tuple[dict[str, Any], dict[str, Any]]]:
    """The coordinates that hold for each observed element, and its name, value and marks."""
    found = []
    where: dict[str, Any] = {}
    own: dict[str, Any] = {}  # the element that attributes belong to
    before: dict[str, Any] = {}
    for key in message.keys:
        name = key.rpartition("#")[2]
        if "->" in name:
            if own and (mark := name.rpartition("->")[2]) in (*_MARKS, _SIGNIFICANCE):
                own[mark] = message.number(key)
            continue
        own, marks, before = {}, before, {}
        if name == "subsetNumber":
            where = {}
        elif name in _COORDINATES:
            role = _COORDINATES[name]
            if role != "delay" or message.category == _SOUNDING:
                where = where | {role: message.number(key)}
        elif name in _DRIFT:  # These follow a level's geopotential height, but hold for it too.
            where[_DRIFT[name]] = message.number(key)
        elif name in _OF_NEXT:
            before = {name: message.number(key)}
        elif name in _PLATFORMS and not np.any(where.get("platform", "") != ""):
            where = where | {"platform": message.text(key)}
        elif quantity := _quantity(name, message.category):
            own = {"quantity": quantity[0], "value": message.number(key), **quantity[1], **marks}
            found.append((where, own))
    return found


def _rows(message: _Message) -> list[dict[str, Any]]:
    """A record for each element of each report."""
    flying = {"aircraft": message.category == _AIRCRAFT}
    records = [where | own | flying for where, own in _elements(message)]
    if message.size == 1:
        return records
    return [
        dict(zip(record, cells, strict=True))
        for record in records
        for cells in zip(
            *(np.broadcast_to(cell, message.size).tolist() for cell in record.values()), strict=True
        )
    ]


def _frame(records: list[dict[str, Any]]) -> pd.DataFrame:
    numeric = ("value", *_FIELDS, *_MARKS, _SIGNIFICANCE, "aircraft")
    frame = pd.DataFrame(records, columns=[*numeric, "quantity", "platform"])
    return frame.astype(dict.fromkeys(numeric, float) | {"platform": object}).fillna(
        {"platform": ""}
    )


def _messages(source: Source) -> list[pd.DataFrame]:
    try:
        from eccodes import CodesInternalError
        from pdbufr.high_level_bufr.bufr import BufrFile
    except (ImportError, RuntimeError) as error:
        raise FileError(
            f"{source.path} is BUFR, which needs xda's `bufr` extra: pip install pdbufr. ({error})"
        ) from error
    frames, skipped, read = [], [], 0
    records: list[dict[str, Any]] = []
    with ECCODES_LOCK, BufrFile(str(source.path)) as file:
        try:
            for message in file:
                with message:
                    category = message["dataCategory"]
                    if category not in (*_SURFACE, _SOUNDING, _AIRCRAFT):
                        skipped.append(f"data category {category} is not a conventional report")
                        continue
                    try:
                        records += _rows(_Message(message))
                        read += 1
                    except CodesInternalError as error:
                        skipped.append(f"ecCodes cannot decode it: {error}")
                if len(records) > _BATCH:
                    frames.append(_frame(records))
                    records = []
        except CodesInternalError as error:
            raise FileError(f"{source.path} is damaged or cut short ({error}).") from error
    if not read:
        raise FileError(
            f"{source.path} holds no surface, sonde or aircraft reports that xda can read"
            + (f": {skipped[0]}." if skipped else ".")
        )
    if skipped:
        warn(f"{source.path}: {len(skipped)} messages are skipped. Of the first, {skipped[0]}.")
    return [*frames, _frame(records)] if records or not frames else frames


def _standard_pressure(altitude: pd.Series) -> np.ndarray:
    """The pressure (Pa) that a flight level (m) stands for in the ICAO atmosphere."""
    troposphere = 101325 * (1 - 0.0065 * np.minimum(altitude, 11000) / 288.15) ** 5.25588
    return troposphere * np.exp(-np.maximum(altitude - 11000, 0) / 6341.62)


def _placed(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows with each one's own time and position, after a sonde's drift."""
    clock = rows[list(_CLOCK)]
    date = (clock["year"] * 1e4 + clock["month"] * 100 + clock["day"]).fillna(0).astype(int)
    day = pd.to_datetime(date.astype(str), format="%Y%m%d", errors="coerce")
    seconds = clock["hour"] * 3600 + clock["minute"].fillna(0) * 60
    seconds += clock["second"].fillna(0) + rows["delay"].fillna(0)
    station = (rows["blockNumber"] * 1000 + rows["stationNumber"]).fillna(-1).astype(int)
    flying = rows["aircraft"].astype(bool)
    return rows.assign(
        time=day + pd.to_timedelta(seconds, unit="s"),
        lon=rows["lon"] + rows["east"].fillna(0),
        lat=(rows["lat"] + rows["north"].fillna(0)).round(9),  # The pole decodes a hair beyond 90.
        pressure=rows["pressure"].fillna(_standard_pressure(rows["height"].where(flying))),
        height=rows["height"].mask(flying),
        platform=station.astype(str).str.zfill(5).where(station >= 0, rows["platform"]),
    )


def _components(rows: pd.DataFrame) -> pd.DataFrame:
    """Eastward and northward winds, from the directions and speeds, which come in pairs."""
    direction, speed = (rows[rows["quantity"] == name] for name in ("windDirection", "windSpeed"))
    if len(direction) != len(speed):
        return rows
    degrees, size = direction["value"].to_numpy(), speed["value"].to_numpy()
    # North is 360. A direction of 0 is a calm, or with a speed a variable wind.
    angle = np.radians(np.where(size == 0, 0, np.where(degrees == 0, np.nan, degrees)))
    worse = {
        mark: np.where(_suspect(direction, mark), direction[mark], speed[mark]) for mark in _MARKS
    }
    for mark, worst in (("percentConfidence", np.fmin), ("qualityInformation", np.fmax)):
        worse[mark] = worst(direction[mark].to_numpy(), speed[mark].to_numpy())
    speed = speed.assign(**worse)
    eastward = speed.assign(quantity="windEastward", value=-size * np.sin(angle))
    northward = speed.assign(quantity="windNorthward", value=-size * np.cos(angle))
    return pd.concat([rows, eastward, northward])


def _suspect(rows: pd.DataFrame, mark: str) -> np.ndarray:
    kind, code = rows[_SIGNIFICANCE], rows[mark]
    if mark != "associatedField":
        return code.isin(_OF_NEXT.get(mark, ())).to_numpy()
    return np.any([(kind == key) & code.isin(bad) for key, bad in _SUSPECT.items()], axis=0)


def _table(source: Source, name: str, rows: pd.DataFrame) -> xr.Dataset:
    units, standard_name = _QUANTITIES[name]
    columns: dict[str, Any] = {"quantity": name, "standard_name": standard_name}
    labels = {"value": units, "lon": "", "lat": "", "time": "", **_VERTICAL, "elevation": "m"}
    for key, label in labels.items():
        if key in ("lon", "lat") or rows[key].notna().any():
            columns[key] = xr.Variable("obs", rows[key].values, {"units": label} if label else {})
    columns["platform"] = xr.Variable("obs", rows["platform"].to_numpy(dtype=str))
    flags = []
    for mark in _MARKS:
        if rows[mark].notna().any():
            flag = xr.DataArray(rows[mark].to_numpy(), dims="obs", name=mark)
            known = mark == "associatedField" and rows[_SIGNIFICANCE].dropna().isin(_SUSPECT).all()
            rule = xr.Variable("obs", _suspect(rows, mark)) if known or mark in _OF_NEXT else None
            quiet = mark == "percentConfidence" and rows[mark].nunique() == 1
            flags.append(source.flags.judge(flag, rule=rule, quiet=quiet).bad)
            columns[mark] = flag.variable
    return flatten(columns, flags)


def read(source: Source) -> Iterator[xr.Dataset]:
    rows = _components(_placed(pd.concat(_messages(source), ignore_index=True)))
    rows = rows[rows["value"].notna()]
    for name in source.choose(rows["quantity"].unique()):
        yield _table(source, name, rows[rows["quantity"] == name])


READER = Reader("bufr", detect, read)
