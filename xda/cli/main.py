"""The `xda` command. Each subcommand imports what it needs, so that `--help` is quick."""

import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

import xda
from xda.cli.terminal import plain_warnings, printable
from xda.errors import XdaError

app = typer.Typer(
    help="Data assimilation for the geosciences, on xarray and dask.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"xda {xda.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


@app.command()
def analyze(
    config: Annotated[Path, typer.Argument(help="A TOML file; `xda demo` writes an example.")],
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace earlier output, but never an input.")
    ] = False,
) -> None:
    """Update an ensemble with observations, as a TOML file describes."""
    from xda.cli.commands.analyze import run_analysis

    print(run_analysis(config, overwrite=overwrite))


@app.command()
def run(
    config: Annotated[Path, typer.Argument(help="A TOML file with [model] and [run].")],
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Empty the run's store first, and start again.")
    ] = False,
) -> None:
    """Forecast and analyse in turn. Run it again to resume or extend."""
    from xda.cli.commands.run import run_cycles

    print(run_cycles(config, overwrite))


@app.command()
def rewind(
    store: Annotated[Path, typer.Argument(help="The store of a run that is not running.")],
    to: Annotated[str, typer.Option(help="A time, such as 2020-01-31T06:00.")],
) -> None:
    """Drop a run's cycles after a time, so that `xda run` does them again."""
    from xda.cli.commands.status import holding

    xda.rewind(store, to)
    print(holding(store))


@app.command()
def branch(
    store: Annotated[Path, typer.Argument(help="The store of a run, finished or not.")],
    new: Annotated[Path, typer.Argument(help="The store to make.")],
    at: Annotated[str | None, typer.Option(help="A time; by default the last cycle's.")] = None,
) -> None:
    """Copy a run to a store that may go on with other settings."""
    from xda.cli.commands.status import holding

    xda.branch(store, new, at)
    print(holding(new))


@app.command()
def status(
    store: Annotated[Path, typer.Argument(help="The store of a run, finished or not.")],
    last: Annotated[int, typer.Option(min=1, help="How many of the last cycles to list.")] = 5,
) -> None:
    """Say how far a run has come, and how well it fits the observations."""
    from xda.cli.commands.status import status_report

    print(status_report(store, last))


@app.command()
def report(
    store: Annotated[Path, typer.Argument(help="The store of a run, finished or not.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The page to write.")] = Path(
        "report.html"
    ),
    truth: Annotated[
        Path | None, typer.Option(help="A file with the true state along `time`.")
    ] = None,
    spin_up: Annotated[
        int | None, typer.Option(min=0, help="Cycles not to judge; by default the first third.")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace an earlier page, but never an input.")
    ] = False,
) -> None:
    """Write one web page on a run: what went wrong, its counts and its plots."""
    found = xda.diagnostics.report(store, output, truth, spin_up=spin_up, overwrite=overwrite)
    print(printable([f"Wrote {output}", found.summary, *(f"  {each.title}" for each in found)]))


@app.command()
def inspect(
    files: Annotated[list[Path], typer.Argument(help="Members, a state, or observation files.")],
    mesh: Annotated[
        Path | None, typer.Option(help="Grid or mesh files, separated by commas.")
    ] = None,
    observations: Annotated[
        bool, typer.Option("--observations", help="Read a gridded file as observations.")
    ] = False,
) -> None:
    """Say what xda understands of some files, and what it must be told."""
    from xda.cli.commands.inspect import inspect_files

    print(inspect_files(files, mesh, observations))


@app.command()
def demo(
    folder: Annotated[Path, typer.Argument(help="Where to write the files.")] = Path("xda-demo"),
) -> None:
    """Analyse real sea-surface temperature, and score the result."""
    from xda.cli.commands.demo import run_demo

    print(run_demo(folder))


@app.command()
def twin(
    context: typer.Context,
    name: Annotated[str | None, typer.Argument(help="Without it, list the experiments.")] = None,
    row: Annotated[
        list[str] | None, typer.Option(help="Run only this row. Repeat it for more.")
    ] = None,
    method: Annotated[
        str | None, typer.Option(help="Your own method: a TOML file, inline TOML or a name.")
    ] = None,
    members: Annotated[int | None, typer.Option(min=1, help="The ensemble's size.")] = None,
    seeds: Annotated[str | None, typer.Option(help="By default 1,2,3.")] = None,
    cycles: Annotated[int | None, typer.Option(min=1, help="How many to score.")] = None,
    burn_in: Annotated[int | None, typer.Option(min=0, help="Cycles before those.")] = None,
    sweep: Annotated[
        list[str] | None,
        typer.Option(help="Such as inflation.factor=1.02,1.05. Repeat it for a grid."),
    ] = None,
    csv: Annotated[Path | None, typer.Option(help="Save every run's scores here.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace that file.")] = False,
) -> None:
    """Score methods on a named twin experiment, and sweep their settings."""
    from xda.cli.commands.twin import list_experiments, run_twin

    if name is None:
        if any(context.params.values()):
            context.fail("Name an experiment. `xda twin` alone lists them.")
        print(list_experiments())
        return
    counts = {"members": members, "cycles": cycles, "burn_in": burn_in}
    print(
        run_twin(
            name,
            rows=row,
            method=method,
            seeds=seeds,
            sweeps=sweep or [],
            csv=csv,
            overwrite=overwrite,
            **counts,
        )
    )


def main() -> None:
    """Run the command line, reporting the user's errors without a traceback."""
    # A batch system's time limit should unwind like Ctrl-C, which removes partial output.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        with plain_warnings():
            app(prog_name="xda")
    except XdaError as error:
        print(printable(f"Error: {error}".split("\n")), file=sys.stderr)
        sys.exit(1)
