"""Coupled components in TOML: [ensemble.ocean], [analysis.ocean], and an output file for each."""

from pathlib import Path
from typing import Any

import xarray as xr

import xda
from xda.cli.build import Builder, Parameters, ensemble_parameters
from xda.errors import SettingsError
from xda.grid.components import as_tree, joined_name


def component_names(ensemble: Any) -> list[str]:
    """Those of an [ensemble] that holds only tables such as [ensemble.ocean]."""
    if not isinstance(ensemble, dict) or ensemble.keys() & ensemble_parameters().keys():
        return []
    return list(ensemble) if all(isinstance(table, dict) for table in ensemble.values()) else []


def ensemble_arguments(builder: Builder, table: Any) -> dict[str, Any]:
    """Those of `open_ensemble`, or these for each component."""
    parameters = ensemble_parameters()
    if names := component_names(table):
        return {n: builder.arguments(parameters, table[n], f"ensemble.{n}") for n in names}
    return builder.arguments(parameters, table, "ensemble")


def analysis_arguments(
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


def open_state(arguments: dict[str, Any]) -> xr.Dataset | xr.DataTree:
    if "paths" in arguments:
        return xda.open_ensemble(**arguments)
    return as_tree({name: xda.open_ensemble(**each) for name, each in arguments.items()})


def path_for(path: Path, name: str) -> Path:
    """A component's own file, such as analysis_ocean.nc."""
    return path.with_stem(joined_name(path.stem, name, separator="_"))
