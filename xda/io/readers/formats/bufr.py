"""Conventional reports in WMO BUFR: surface stations, ships, sondes and aircraft.

A message is a list of elements, in which a coordinate holds for all that follow until it is given
again. So each message is walked in order. In a compressed one, an element is an array of reports.
"""

import re
from collections.abc import Iterator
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
_MARKS = ("associatedField", "percentConfidence")
_FIELDS = (*dict.fromkeys(_COORDINATES.values()), *_DRIFT.values())
# For each significance of an associated field (table 0 31 021), the codes for suspect or bad.
_SUSPECT = {1: (1,), 2: (1, 2, 3), 8: (1,)}


def detect(source: Source) -> bool:
    # The length of the message and its edition follow, perhaps after a bulletin's heading.
    return re.search(rb"BUFR...[\x02-\x04]", source.head[:256], re.DOTALL) is not None


def _number(message: Any, key: str) -> Any:
    value = message[key]
    if value is None or isinstance(value, int | float):
        return np.nan if value in (None, 2147483647, -1e100) else value
    values = np.asarray(value, float)
    return np.where((values == 2147483647) | (values == -1e100), np.nan, values)


def _elements(message: Any) -> list[tuple[str, dict[str, Any], dict[str, Any]]]:
    """Each observed element's name, its value and marks, and the coordinates that hold for it."""
    found, category = [], message["dataCategory"]
    where: dict[str, Any] = {}
    keys = list(message)
    present = set(keys)
    for key in keys:
        name = key.rpartition("#")[2]
        if name == "subsetNumber":
            where = {}
        elif name in _COORDINATES:
            role = _COORDINATES[name]
            if role != "delay" or category == _SOUNDING:
                where = where | {role: _number(message, key)}
        elif name in _DRIFT:  # These follow a level's geopotential height, but hold for it too.
            where[_DRIFT[name]] = _number(message, key)
        elif name in _PLATFORMS and not np.any(where.get("platform", "") != ""):
            words = np.char.strip(np.asarray(message[key], str))
            where = where | {
                "platform": np.where(np.isin(words, ("None", "2147483647")), "", words)
            }
        elif "->" not in name:
            fixed = _AT_HEIGHT.fullmatch(name)
            if (name := fixed[1] if fixed else name) not in _QUANTITIES:
                continue
            own = {"value": _number(message, key)}
            for mark in _MARKS:
                if f"{key}->{mark}" in present:
                    own[mark] = _number(message, f"{key}->{mark}")
            if "associatedField" in own:
                kind = message[f"{key}->associatedField->associatedFieldSignificance"]
                own["significance"] = kind
            if fixed:
                own["height_above_ground"] = float(fixed[2])
            if category in _SURFACE and "Geopotential" not in name:
                own["pressure"] = np.nan  # the standard level of a mountain station's geopotential
            if "Water" not in name:
                own["depth"] = np.nan
            if re.search("Water|Pressure|Geopotential", name):
                own["height_above_ground"] = np.nan
            found.append((name, own, where))
    return found


def _rows(message: Any) -> pd.DataFrame:
    message["unpack"] = 1
    size = message["numberOfSubsets"] if message["compressedData"] else 1
    elements = _elements(message)
    records = [where | own for _, own, where in elements]

    def column(name: str, gap: Any) -> np.ndarray:
        cells = [record.get(name, gap) for record in records]
        return np.ravel([np.broadcast_to(cell, size) for cell in cells] if size > 1 else cells)

    columns = {name: column(name, np.nan) for name in ("value", *_FIELDS, *_MARKS, "significance")}
    return pd.DataFrame(
        {name: values.astype(float) for name, values in columns.items()}
        | {
            "quantity": np.repeat([name for name, _, _ in elements], size),
            "platform": column("platform", ""),
            "aircraft": np.full(len(elements) * size, message["dataCategory"] == _AIRCRAFT),
        }
    )


def _messages(source: Source) -> list[pd.DataFrame]:
    try:
        from eccodes import CodesInternalError
        from pdbufr.high_level_bufr.bufr import BufrFile
    except (ImportError, RuntimeError) as error:
        raise FileError(
            f"{source.path} is BUFR, which needs xda's `bufr` extra: pip install pdbufr. ({error})"
        ) from error
    frames, skipped = [], []
    with ECCODES_LOCK, BufrFile(str(source.path)) as file:
        try:
            for message in file:
                with message:
                    if (category := message["dataCategory"]) not in (
                        *_SURFACE,
                        _SOUNDING,
                        _AIRCRAFT,
                    ):
                        skipped.append(f"data category {category} is not a conventional report")
                        continue
                    try:
                        frames.append(_rows(message))
                    except CodesInternalError as error:
                        skipped.append(f"ecCodes cannot decode it: {error}")
        except CodesInternalError as error:
            raise FileError(f"{source.path} is damaged or cut short ({error}).") from error
    if not frames:
        raise FileError(
            f"{source.path} holds no surface, sonde or aircraft reports that xda can read"
            + (f": {skipped[0]}." if skipped else ".")
        )
    if skipped:
        warn(f"{source.path}: {len(skipped)} messages are skipped. Of the first, {skipped[0]}.")
    return [frame for frame in frames if len(frame)] or frames[:1]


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
    worse = np.where(_suspect(direction), direction["associatedField"], speed["associatedField"])
    least = np.fmin(*(one["percentConfidence"].to_numpy() for one in (direction, speed)))
    speed = speed.assign(associatedField=worse, percentConfidence=least)
    eastward = speed.assign(quantity="windEastward", value=-size * np.sin(angle))
    northward = speed.assign(quantity="windNorthward", value=-size * np.cos(angle))
    return pd.concat([rows, eastward, northward])


def _suspect(rows: pd.DataFrame) -> np.ndarray:
    kind, code = rows["significance"], rows["associatedField"]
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
            known = mark == "associatedField" and rows["significance"].dropna().isin(_SUSPECT).all()
            rule = xr.Variable("obs", _suspect(rows)) if known else None
            flags.append(source.flags.judge(flag, rule=rule, quiet=rows[mark].nunique() == 1)[0])
            columns[mark] = flag.variable
    return flatten(columns, flags)


def read(source: Source) -> Iterator[xr.Dataset]:
    rows = _components(_placed(pd.concat(_messages(source), ignore_index=True)))
    rows = rows[rows["value"].notna()]
    for name in source.choose(rows["quantity"].unique()):
        yield _table(source, name, rows[rows["quantity"] == name])


READER = Reader("bufr", detect, read)
