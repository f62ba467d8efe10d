"""`xda analyze`: from files, through `xda.analyze`, to files."""

from itertools import chain, islice
from pathlib import Path

import pandas as pd
import xarray as xr

import xda
from xda.cli.cluster import computing_on
from xda.cli.components import ALONE, open_state, parts_of, path_for
from xda.cli.config import AnalysisConfig, load_config
from xda.cli.terminal import dask_progress
from xda.errors import SettingsError
from xda.io.cluster import again_if_torn
from xda.io.files import expand_paths
from xda.io.output import atomic_outputs, write_datasets
from xda.io.readers.opening import join_observations, open_observations
from xda.io.restarts.writing import Restarts
from xda.methods.particle.base import ParticleMethod


def run_analysis(config_path: Path, *, overwrite: bool = False) -> str:
    """Carry out the analysis that a TOML file describes, and return its summary."""
    config = load_config(config_path)
    with computing_on(config.cluster):
        return again_if_torn(lambda: _analyse(config, overwrite))


def _analyse(config: AnalysisConfig, overwrite: bool) -> str:
    output = config.output
    if bool(output.weights) != getattr(config.method, "weights", False):
        raise SettingsError(
            "'output.weights' and 'method.weights = true', for LETKF or ETKF, go together. "
            "Give both or neither."
        )
    if output.restarts and isinstance(config.method, ParticleMethod):
        raise SettingsError(
            "'output.restarts' can hold neither the weights of particles nor their parents' whole "
            "restarts. Write 'output.analysis', or cycle with `xda run`."
        )
    inputs = [path for given in config.inputs for path in expand_paths(given)]
    prior = open_state(config.ensemble)
    parts = parts_of(prior)
    if ALONE not in parts and output.weights:
        raise SettingsError("'output.weights' is not written for components. Use xda.analyze.")
    # Planned on the prior, so that a fault shows before any work is done.
    written = config.analysis.get("variables") if ALONE in parts else None
    folder = output.restarts
    restarts = {name: Restarts.of(part, written) for name, part in parts.items() if folder}
    places = {name: each.targets(folder / name) for name, each in restarts.items() if folder}
    copies = [path for paths in places.values() for path in paths]
    targets = [path_for(output.analysis, name) for name in parts if output.analysis]
    targets += [*filter(None, [output.weights]), output.diagnostics]

    with atomic_outputs(
        [*targets, *copies], inputs=inputs, overwrite=overwrite or output.overwrite
    ) as temporary:
        *whole, table = temporary[: len(targets)]
        obs = join_observations([open_observations(**source) for source in config.observations])
        with dask_progress("Analysing"):
            analysis = xda.analyze(prior, obs, config.method, **config.analysis)
            posterior = parts_of(analysis.posterior)
            drafts = dict(zip(copies, temporary[len(targets) :], strict=True))
            patches = [
                each.start(posterior[name], [drafts[path] for path in places[name]])
                for name, each in restarts.items()
            ]
            datasets = list(posterior.values()) * bool(output.analysis)
            datasets += [analysis.weights] if output.weights else []
            diagnostics, counts, *left_out = write_datasets(
                list(zip(datasets, whole, strict=True)),
                also=(analysis.observations, analysis.counts, *chain.from_iterable(patches)),
            )
        left = iter(left_out)
        for each, own in zip(restarts.values(), patches, strict=True):
            each.report(list(islice(left, len(own))))
        if output.diagnostics.suffix.lower() == ".csv":
            write_csv(diagnostics, table)
        else:
            write_datasets([(diagnostics, table)])

    lines = [xda.Analysis(analysis.posterior, diagnostics, counts).summary()]
    if unselected := obs.attrs.get("unselected_rows"):
        lines.append(f"{unselected:,} more rows are of quantities that `quantities` leaves out.")
    lines += [f"Wrote {target}" for target in targets]
    if copies:
        lines.append(f"Wrote {len(copies)} restart file{'s' * (len(copies) > 1)} in {folder}")
    return "\n".join(lines)


def write_csv(table: xr.Dataset, path: Path) -> None:
    """Write observations so that `open_observations` reads them back, with flags as words."""
    columns = {}
    for name in dict.fromkeys(["quantity", *table.data_vars, *table.coords]):
        column = table[name]
        if column.dims != ("obs",):
            continue
        values, attrs = pd.Series(column.values), column.attrs
        if "flag_meanings" in attrs and "flag_values" in attrs:
            meanings = zip(attrs["flag_values"], attrs["flag_meanings"].split(), strict=False)
            values = values.replace(dict(meanings))
        has_units = attrs.get("units") and name not in ("lon", "lat")
        columns[f"{name} ({attrs['units']})" if has_units else name] = values
    pd.DataFrame(columns).to_csv(path, index=False)
