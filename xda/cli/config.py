"""The TOML files of `xda analyze` and `xda run`."""

import re
import tomllib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import xarray as xr

import xda
from xda.cli import times
from xda.cli.build import Builder, Parameters, check_keys, ensemble_parameters, parameters_of
from xda.cli.cluster import Cluster
from xda.cli.functions import names_function
from xda.cycling.forecast_check import ForecastCheck
from xda.errors import SettingsError
from xda.grid.components import as_tree
from xda.io.readers.opening import join_observations, open_observations
from xda.io.readers.registry import readers
from xda.io.text import read_text
from xda.models.protocol import Model
from xda.settings import whole_number

_REQUIRED = ("ensemble", "observations", "method", "output")
_REQUIRED_TO_RUN = ("ensemble", "observations", "model", "run")


@dataclass(frozen=True)
class Output:
    """Where the results go. The suffix chooses the format."""

    analysis: Path | None = None
    observations: Path | None = None
    restarts: Path | None = None
    weights: Path | None = None
    overwrite: bool = False

    def __post_init__(self) -> None:
        if self.analysis is None and self.restarts is None:
            raise SettingsError(
                "The key 'output.analysis' is missing. Add it, or 'output.restarts'."
            )
        for key, path, suffixes in (
            ("analysis", self.analysis, (".nc", ".nc4", ".zarr")),
            ("weights", self.weights, (".nc", ".nc4", ".zarr")),
            ("observations", self.observations, (".nc", ".nc4", ".zarr", ".csv")),
        ):
            if path is not None and path.suffix.lower() not in suffixes:
                raise SettingsError(
                    f"output.{key} must end in one of {', '.join(suffixes)}, unlike {path.name!r}."
                )

    @property
    def diagnostics(self) -> Path:
        """The file for the observations; by default it is named after the analysis or restarts."""
        if self.observations:
            return self.observations
        if self.analysis:
            return self.analysis.with_stem(f"{self.analysis.stem}_observations")
        assert self.restarts
        folder = self.restarts.resolve()
        return folder.parent / f"{folder.name}_observations.nc"


@dataclass(frozen=True)
class Config:
    """The checked keyword arguments of each call that makes up an analysis."""

    ensemble: dict[str, Any]
    observations: list[dict[str, Any]]
    method: Any
    analysis: dict[str, Any]
    #: The TOML file, and every path or pattern in it outside [output] and [run].
    inputs: list[Path]
    cluster: Cluster | None

    def open_state(self) -> xr.Dataset | xr.DataTree:
        if "paths" in self.ensemble:
            return xda.open_ensemble(**self.ensemble)
        return as_tree({name: xda.open_ensemble(**each) for name, each in self.ensemble.items()})

    def open_observations(self) -> xr.Dataset:
        return join_observations([open_observations(**source) for source in self.observations])


@dataclass(frozen=True)
class AnalysisConfig(Config):
    output: Output


@dataclass(frozen=True)
class RunConfig(Config):
    model: Model
    store: Path
    ensembles: bool
    forecast_check: ForecastCheck | bool
    checkpoints: int | None
    on_late: Literal["raise", "skip"]
    #: As written, since their calendar may be the ensemble's.
    times: dict[str, Any]


def load_config(path: Path) -> AnalysisConfig:
    """Read and check an analysis. Its paths are relative to its own folder."""
    document = read_toml(path)
    with naming(path):
        if "model" in document and "run" in document:
            raise SettingsError("This describes a cycled run. Give it to `xda run`.")
        check_keys(document, (*_REQUIRED, "cluster", "analysis"), _REQUIRED, "")
        common = _common(document, Builder(path.parent, [path]))
        return AnalysisConfig(**common, output=_filled(Output, document, "output", path.parent))


def load_run_config(path: Path) -> RunConfig:
    """Read and check a cycled run. Its paths are relative to its own folder."""
    document, builder = read_toml(path), Builder(path.parent, [path])
    with naming(path):
        if "output" in document and "model" not in document:
            raise SettingsError("This describes one analysis. Give it to `xda analyze`.")
        known = (*_REQUIRED_TO_RUN, "method", "analysis", "cluster")
        check_keys(document, known, _REQUIRED_TO_RUN, "")
        run = document["run"]
        keys = "store", "ensembles", "forecast_check", "checkpoints", "on_late", *times.KEYS
        check_keys(run, keys, ("store",), "run")
        kept, late = run.get("checkpoints"), run.get("on_late", "raise")
        return RunConfig(
            **_common(document, builder),
            model=builder.value(document["model"], Model, "model"),
            store=Builder(path.parent).value(run["store"], Path, "run.store"),
            ensembles=builder.value(run.get("ensembles", False), bool, "run.ensembles"),
            forecast_check=_forecast_check(builder, run.get("forecast_check", True)),
            checkpoints=None if kept is None else whole_number("run.checkpoints", kept, 1),
            on_late=builder.value(late, Literal["raise", "skip"], "run.on_late"),
            times={key: run[key] for key in times.KEYS if key in run},
        )


def _forecast_check(builder: Builder, given: Any) -> ForecastCheck | bool:
    if isinstance(given, dict):
        given = {"name": "ForecastCheck"} | given
    return builder.value(given, ForecastCheck | bool, "run.forecast_check")


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Say which file a faulty setting is in."""
    try:
        yield
    except SettingsError as error:
        raise SettingsError(f"{path}: {error}") from error


def read_toml(path: Path) -> dict[str, Any]:
    if path.suffix.lower() in (".nc", ".nc4", ".zarr", ".csv"):
        raise SettingsError(f"{path} is data. Give a TOML file; `xda demo` writes an example.")
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        position = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(position[1]) - 1].strip() if position else ""
        advice = " Write paths with / or in 'single quotes'." if "\\" in line else ""
        if odd := re.search("[\xa0\u2018\u2019\u201c\u201d]", line):
            advice = f" Retype the typographic space or quote {odd[0]!r} as a plain one."
        quoted = f" The line is: {line[:200]}" if line else ""
        raise SettingsError(f"{path} is not valid TOML: {error}.{advice}{quoted}") from error


def _common(document: dict[str, Any], builder: Builder) -> dict[str, Any]:
    """The fields of `Config`."""
    tables = document["observations"]
    if isinstance(tables, list) and tables:
        sources = {f"observations[{index}]": table for index, table in enumerate(tables, 1)}
    else:
        sources = {"observations": tables}
    options = dict(parameters_of(xda.analyze, skip=("prior", "obs")))
    hint, chosen = options.pop("method").annotation, document.get("method")
    components = _component_names(document["ensemble"])
    return {
        "ensemble": _ensemble_arguments(builder, document["ensemble"], components),
        "observations": [_reading(builder, table, key) for key, table in sources.items()],
        "method": None if chosen is None else builder.value(chosen, hint, "method"),
        "analysis": _analysis_arguments(builder, options, document.get("analysis", {}), components),
        "inputs": builder.inputs,
        "cluster": _filled(Cluster, document, "cluster", builder.folder),
    }


def _reading(builder: Builder, table: Any, key: str) -> dict[str, Any]:
    """The arguments of `open_observations`, with the options of the readers that may serve."""
    format = table.get("format") if isinstance(table, dict) else None
    function = builder.value(format, Callable, f"{key}.format") if names_function(format) else None
    options: dict[str, Any] = {}
    for reader in readers(function).values():
        hinted = parameters_of(reader.read)
        # Whether one is required shows only when a file has found its reader.
        options |= {name: hinted[name].replace(default=None) for name in reader.options}
    return builder.arguments({**options, **parameters_of(open_observations)}, table, key)


def _filled(kind: type, document: dict[str, Any], key: str, folder: Path) -> Any:
    """A dataclass from the table `key`, if there is one. Its paths are not inputs."""
    if key not in document:
        return None
    return kind(**Builder(folder).arguments(parameters_of(kind), document[key], key))


def _component_names(ensemble: Any) -> list[str]:
    """Those of an [ensemble] that holds only tables such as [ensemble.ocean]."""
    if not isinstance(ensemble, dict) or ensemble.keys() & ensemble_parameters().keys():
        return []
    return list(ensemble) if all(isinstance(table, dict) for table in ensemble.values()) else []


def _analysis_arguments(
    builder: Builder, parameters: Parameters, table: Any, components: list[str]
) -> dict[str, Any]:
    """The options of `analyze`, with those of tables such as [analysis.ocean] by component."""
    own = [name for name in components if isinstance(table, dict) and name in table]
    rest = {key: value for key, value in table.items() if key not in own} if own else table
    options = builder.arguments(parameters, rest, "analysis")
    for name in own:
        for key, value in builder.arguments(parameters, table[name], f"analysis.{name}").items():
            if key in rest:
                raise SettingsError(f"{key} is in both [analysis] and [analysis.{name}]. Keep one.")
            options.setdefault(key, {})[name] = value
    return options


def _ensemble_arguments(builder: Builder, table: Any, components: list[str]) -> dict[str, Any]:
    """Those of `open_ensemble`, or these for each component."""
    parameters = ensemble_parameters()
    if not components:
        return builder.arguments(parameters, table, "ensemble")
    return {n: builder.arguments(parameters, table[n], f"ensemble.{n}") for n in components}
