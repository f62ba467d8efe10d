"""Small random problems: an ocean, perhaps under an atmosphere, and observations of both."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

import xda
from xda.grid.units import conversion, split_amount
from xda.kernels.random import generator
from xda.testing.laws.model import HOUR, Drift

OPTIONS = {
    "land": "a column of NaN, and a sea floor",
    "mask": "mask=, over values that are finite",
    "staggered": "u on the cells' faces",
    "interfaces": "w on a second set of levels",
    "parameter": "a variable with no position",
    "tree": "an atmosphere, as a second component",
    "regional": "a grid that does not go round",
    "lazy": "dask arrays, in several chunks",
    "cycled": "two windows of `cycle`, in place of `analyze`",
    "window": "cycled, with observations at their own times",
    "log": "log=, of an observed variable",
    "bounds": "bounds= that some members reach",
    "variables": "variables=, which leaves out an observed one",
    "hx": "hx=, in `analyze`",
    "layer": "an operator that spans levels",
    "correlated": "error_correlation=",
    "background_check": "background_check= that rejects some",
}
# The mean, spread and units of each variable, and of the operator "heat".
CLIMATE = {
    "temp": (15.0, 1.0, "degC"),
    "ssh": (0.3, 0.1, "m"),
    "salt": (35.0, 0.3, "g kg-1"),
    "chl": (2.0, 0.4, "mg m-3"),
    "u": (0.0, 0.2, "m s-1"),
    "w": (0.0, 1e-4, "m s-1"),
    "gain": (8.0, 2.0, "1"),
    "wind": (5.0, 3.0, "m s-1"),
    "twin": (0.3, 0.1, "m"),
    "heat": (15.0, 0.8, "degC"),
}
START, WINDOW = np.datetime64("2020-01-01T00", "us"), 3 * HOUR
CUTOFF = 8000.0  # km, on the whole globe: beyond the next column, and short of `FAR_NORTH`
LATITUDES, FAR_NORTH = np.array([-40.0, -25, -10]), np.array([65.0, 80])
_KM_PER_DEGREE, _MEMBERS = 111.2, 10


@dataclass(frozen=True, eq=False)
class Problem:
    """All that `analyze` or `cycle` is given, but for the method.

    Attributes:
        states: The prior of each component. No two components share a variable's name.
        samples: A static ensemble like each, from which covariances are made.
        obs: The observations of every window. `id` tells them apart, in any order.
        keywords: The options of `analyze`.
        zoom: The grid's size, as a share of the globe's.
        seed: That of the method's own draws.
        learnt: By variable, the adaptive inflation that an earlier run ended with.
    """

    options: frozenset[str]
    states: dict[str, xr.Dataset]
    samples: dict[str, xr.Dataset]
    obs: xr.Dataset
    keywords: dict[str, Any] = field(default_factory=dict)
    spreads: dict[str, float] = field(default_factory=lambda: {k: v[1] for k, v in CLIMATE.items()})
    model: Drift = field(default_factory=Drift)
    zoom: float = 1.0
    start: np.datetime64 = START
    windows: int = 1
    seed: int = 0
    learnt: dict[str, xr.DataArray] = field(default_factory=dict)

    @property
    def is_cycled(self) -> bool:
        return "cycled" in self.options

    @property
    def times(self) -> np.ndarray:
        return self.start + WINDOW * np.arange(self.windows + 1)

    @property
    def axes(self) -> tuple[str, str]:
        return ("x", "y") if "x" in self.states["ocean"].dims else ("lon", "lat")

    def distance(self, share: float) -> str | float:
        """A share of the cutoff that suits this grid."""
        km = share * CUTOFF * self.zoom
        return km / _KM_PER_DEGREE if self.axes[0] == "x" else f"{km:g} km"

    def with_states(self, change: Callable[[xr.Dataset], xr.Dataset]) -> "Problem":
        """The same change to every prior and every static ensemble."""
        states, samples = (
            {k: change(v) for k, v in d.items()} for d in (self.states, self.samples)
        )
        return replace(self, states=states, samples=samples)

    def with_keywords(self, **keywords: Any) -> "Problem":
        return replace(self, keywords=self.keywords | keywords)

    def with_operators(self, **operators: Any) -> "Problem":
        return self.with_keywords(operators=self.keywords.get("operators", {}) | operators)

    def with_rows(self, rows: xr.Dataset, random: np.random.Generator) -> "Problem":
        """More observations, anywhere in the table. The others keep their order."""
        old, new = self.obs.sizes["obs"], rows.sizes["obs"]
        rows = rows.assign_coords(id=("obs", self.obs["id"].values.max() + 1 + np.arange(new)))
        order = np.argsort(np.r_[np.arange(old), random.uniform(-1, old, new)])
        return replace(self, obs=xr.concat([self.obs, rows], "obs").isel(obs=order))

    def rows(self, quantity: str) -> xr.Dataset:
        return self.obs.isel(obs=self.obs["quantity"].values == quantity)


def coupled_problem(seed: int, options: Collection[str], cutoff: str | float | None) -> Problem:
    """The grid is scaled to a method's own `cutoff`, and is a plane if that has no unit."""
    options = frozenset({*options, *(["cycled"] if "window" in options else [])})
    zoom, (east, north) = _geometry(cutoff, "regional" in options)
    grid = _grid(east, north, zoom, 8)
    depth = ("depth", [0.0, 50, 150], {"units": "m", "positive": "down"})
    layouts: dict[str, dict[str, Any]] = {"temp": {"depth": depth, **grid}, "ssh": grid}
    if options & {"log", "bounds"}:
        layouts["chl"] = grid
    if "variables" in options:
        layouts["salt"] = grid
    if "staggered" in options and east == "lon":
        faces = ("lon_u", grid["lon"][1] + 22.5 * zoom, {"units": "degrees_east"})
        layouts["u"] = {"lat": grid["lat"], "lon_u": faces}
    if "interfaces" in options:
        layouts["w"] = {"depth_w": ("depth_w", [25.0, 100], depth[2]), **grid}
    if "parameter" in options:
        layouts["gain"] = {}
    components = {"ocean": layouts}
    if "tree" in options:
        height = ("height", [10.0, 120], {"units": "m", "positive": "up"})
        components["air"] = {"wind": {"height": height, **_grid(east, north, zoom, 6)}}

    states, samples = (
        {name: _ensemble(each, (seed, role), _MEMBERS) for name, each in components.items()}
        for role in ("prior", "samples")
    )
    if "land" in options:
        for ocean in (states["ocean"], samples["ocean"]):
            ocean["temp"][:, 2, 1, 5] = ocean["temp"][:, :, 0, 3] = ocean["ssh"][:, 0, 3] = np.nan
    observed = {k: v for each in components.values() for k, v in each.items() if v}
    if "layer" in options:
        observed["heat"] = layouts["temp"]
    windows = 2 if "cycled" in options else 1
    obs = _observations(observed, seed, windows)
    keywords = _keywords(options, states)
    model = Drift(trajectory="window" in options)
    return Problem(options, states, samples, obs, keywords, model=model, zoom=zoom, windows=windows)


def plain_problem(
    seed: int, options: Collection[str], cutoff: str | float | None, members: int, windows: int = 1
) -> Problem:
    """Four columns that stay in place, with `ssh` observed at one, and `twin` not at all."""
    zoom, (east, north) = _geometry(cutoff, True)
    grid = {east: (east, [0.0, 20 * zoom]), north: (north, [0.0, 20 * zoom])}
    components = {"ocean": {"ssh": grid, "twin": {} if "parameter" in options else grid}}
    if "tree" in options:
        components["air"] = {"wind": grid}
    states = {name: _ensemble(each, (seed,), members) for name, each in components.items()}
    place: dict[str, Any] = dict.fromkeys((east, north), 0.0)
    obs = xda.observations(
        quantity="ssh",
        value=0.42,
        error=0.08,
        time=START + WINDOW * np.arange(1, windows + 1),
        id=np.arange(windows),
        **place,
    )
    return Problem(
        frozenset(options), states, states, obs, model=Drift(0.0), zoom=zoom, windows=windows
    )


def _geometry(cutoff: str | float | None, regional: bool) -> tuple[float, tuple[str, str]]:
    if cutoff is None:
        return 0.125 if regional else 1.0, ("lon", "lat")
    number, unit = split_amount(cutoff)
    if not unit:
        return number * _KM_PER_DEGREE / CUTOFF, ("x", "y")
    km = number * (_KM_PER_DEGREE if unit.startswith("deg") else conversion(unit, "km")[0])
    return min(km / CUTOFF, 1.0), ("lon", "lat")


def _grid(east: str, north: str, zoom: float, columns: int) -> dict[str, Any]:
    attrs = {"modulo": 360 * zoom} if east == "x" else {"units": "degrees_east"}
    along = np.arange(columns) * 360 / columns * zoom
    return {north: (north, LATITUDES * zoom), east: (east, along, attrs)}


def _ensemble(layouts: dict[str, dict[str, Any]], key: tuple, members: int) -> xr.Dataset:
    """Noise at each point, and one mode that all points and variables share."""
    fields, shared = {}, generator(*key, "mode").normal(size=members)
    for name, coords in layouts.items():
        mean, spread, units = CLIMATE[name]
        shape = [len(coordinate[1]) for coordinate in coords.values()]
        noise = (0.8 * generator(*key, name).normal(size=(*shape, members)) + 0.6 * shared).T
        noise = noise.transpose(0, *range(len(shape), 0, -1)).copy()
        values = mean * np.exp(noise * spread / mean) if name == "chl" else mean + spread * noise
        labels = {"member": np.arange(members), **coords}
        fields[name] = xr.DataArray(values, labels, list(labels), attrs={"units": units})
    return xr.Dataset(fields)


def _observations(layouts: dict[str, dict[str, Any]], seed: int, windows: int) -> xr.Dataset:
    """Four of each quantity in each window. Two are at grid points, which quantities share."""
    rows = []
    for window, (quantity, coords), n in (
        (window, item, n) for window in range(windows) for item in layouts.items() for n in range(4)
    ):
        mean, spread, units = CLIMATE[quantity]
        site, own = generator(seed, "site", window, n), generator(seed, quantity, window, n)
        row: dict[str, Any] = dict.fromkeys(("depth", "height"), np.nan)
        for dim, (_, values, *_) in reversed(coords.items()):
            column = dim.split("_")[0]
            row[column] = site.choice(values) if n < 2 else own.uniform(values[0], values[-1])
        row["time"] = START + WINDOW * (window + 1) - HOUR * 2 * (n == 1 or n == 2)
        row["value"] = mean + spread * np.clip(1.5 * own.normal(), -4, 4)
        row["error"] = spread * own.uniform(0.8, 2.5)
        rows.append(row | {"quantity": quantity, "units": units, "on_grid": n < 2})
    columns: dict[str, Any] = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    if np.isnan(columns["height"]).all():
        del columns["height"]
    columns |= {"id": np.arange(len(rows)), "status": np.zeros(len(rows), np.int8)}
    # One station's reports are correlated, and two may fall on one grid point.
    columns["report"] = np.arange(len(rows)) % 4.0
    return xda.observations(**columns)


def _keywords(options: frozenset[str], states: dict[str, xr.Dataset]) -> dict[str, Any]:
    wet = xr.ones_like(states["ocean"]["ssh"].isel(member=0, drop=True), int).drop_attrs(deep=False)
    wet[2] = 0  # a whole row, since the model would carry values across any other coast
    names = [name for state in states.values() for name in state.data_vars]
    each: dict[str, dict[str, Any]] = {
        "mask": {"mask": {"temp": wet, "ssh": wet}},
        "log": {"log": ["chl"]},
        "bounds": {"bounds": {"temp": (14.0, None), "chl": (1.0, 2.3)}},
        "variables": {"variables": [name for name in names if name != "salt"]},
        "layer": {"operators": {"heat": xda.LayerAverage("temp", top="10 m", bottom="120 m")}},
        "background_check": {"background_check": 1.3},
        "correlated": {
            "error_correlation": xda.ErrorCorrelation(length=2, along="report", by=["quantity"])
        },
    }
    return {key: value for option in options & each.keys() for key, value in each[option].items()}
