"""`xda analyze`: from files, through `xda.analyze`, to files."""

from dataclasses import replace
from pathlib import Path

import xda
from xda.cli.cluster import computing_on
from xda.cli.config import AnalysisConfig, load_config
from xda.cli.terminal import dask_progress, printable
from xda.errors import SettingsError
from xda.grid.components import SOLE, joined_name, split
from xda.io.cluster import again_if_torn
from xda.io.files import expand_paths
from xda.io.output import atomic_outputs
from xda.io.restarts.writing import Restarts
from xda.io.writing import write_csv, write_datasets


def run_analysis(config_path: Path, *, overwrite: bool = False) -> str:
    """Carry out the analysis that a TOML file describes, and return its summary."""
    config = load_config(config_path)
    with computing_on(config.cluster):
        return again_if_torn(lambda: _analyse(config, overwrite))


def _analyse(config: AnalysisConfig, overwrite: bool) -> str:
    output = config.output
    _check_output(config)
    inputs = [path for given in config.inputs for path in expand_paths(given)]
    prior = config.open_state()
    parts, _ = split(prior)
    if SOLE not in parts and output.weights:
        raise SettingsError("'output.weights' is not written for components. Use xda.analyze.")

    # Planned on the prior, so that a fault shows before any work is done.
    restarts, restart_files, state_files = {}, {}, {}
    variables = config.analysis.get("variables") if SOLE in parts else None
    for name, part in parts.items():
        if output.analysis:
            stem = joined_name(output.analysis.stem, name, separator="_")  # as in analysis_ocean
            state_files[name] = output.analysis.with_stem(stem)
        if output.restarts:
            restarts[name] = Restarts.of(part, variables)
            restart_files[name] = restarts[name].targets(output.restarts / name)
    results = [path for path in (*state_files.values(), output.weights, output.diagnostics) if path]
    copies = [path for paths in restart_files.values() for path in paths]

    targets = [*results, *copies]
    with atomic_outputs(targets, inputs=inputs, overwrite=overwrite or output.overwrite) as paths:
        temporary = dict(zip(targets, paths, strict=True))
        obs = config.open_observations()
        with dask_progress("Analysing"):
            analysis = xda.analyze(prior, obs, config.method, **config.analysis)
            posterior, _ = split(analysis.posterior)
            datasets = [(posterior[name], temporary[path]) for name, path in state_files.items()]
            if output.weights:
                datasets.append((analysis.weights, temporary[output.weights]))
            patches = {
                name: restarts[name].start(posterior[name], [temporary[path] for path in files])
                for name, files in restart_files.items()
            }
            table, counts, left_out = write_datasets(
                datasets, also=(analysis.observations, analysis.counts, patches)
            )
        for name, each in restarts.items():
            each.report(left_out[name])
        if output.diagnostics.suffix.lower() == ".csv":
            write_csv(table, temporary[output.diagnostics])
        else:
            write_datasets([(table, temporary[output.diagnostics])])

    summary, lines = replace(analysis, observations=table, counts=counts).summary(), []
    if unselected := obs.attrs.get("unselected_rows"):
        lines.append(f"{unselected:,} more rows are of quantities that `quantities` leaves out.")
    lines += [f"Wrote {path}" for path in results]
    if copies:
        plural = "s" if len(copies) > 1 else ""
        lines.append(f"Wrote {len(copies)} restart file{plural} in {output.restarts}")
    return printable([*summary.split("\n"), *lines])


def _check_output(config: AnalysisConfig) -> None:
    if bool(config.output.weights) != getattr(config.method, "weights", False):
        raise SettingsError(
            "'output.weights' and 'method.weights = true', for LETKF or ETKF, go together. "
            "Give both or neither."
        )
    if config.output.restarts and config.method.selects_members:
        raise SettingsError(
            "'output.restarts' can hold neither the weights of particles nor their parents' whole "
            "restarts. Write 'output.analysis', or cycle with `xda run`."
        )
