"""`xda twin`: from options, through `xda.twin_scores`, to a table."""

import contextlib
import os
import textwrap
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xda.cli.build import Builder
from xda.cli.terminal import aligned, printable
from xda.engine.method import Method
from xda.errors import FileError, SettingsError
from xda.experiments.catalogue import experiments, find_rows
from xda.experiments.scores import SEEDS, twin_scores
from xda.io.output import atomic_outputs
from xda.io.text import read_text
from xda.io.writing import write_frame


def list_experiments() -> str:
    lines = []
    for name, experiment in experiments().items():
        labels = "; ".join(row.label for row in find_rows(name)) or "none, so give --method"
        rows = textwrap.wrap(f"Rows: {labels}", 96, subsequent_indent="  ")
        lines += [name, *(f"  {line}" for line in (experiment.summary, *rows))]
    return "\n".join([*lines, "", "Run one with: xda twin NAME"])


def run_twin(
    name: str,
    *,
    rows: list[str] | None,
    method: str | None,
    seeds: str | None,
    sweeps: list[str],
    csv: Path | None,
    overwrite: bool,
    **counts: Any,
) -> str:
    """Run an experiment as the command's options say, and return its table."""
    if csv is not None and csv.suffix.lower() != ".csv":
        raise SettingsError(f"--csv must end in .csv, unlike {csv.name!r}.")
    own, inputs = (None, []) if method is None else _method(method)
    chosen, grid = SEEDS if seeds is None else _values(seeds), _grid(sweeps)
    with atomic_outputs([csv] if csv else [], inputs=inputs, overwrite=overwrite) as temporary:
        scores = twin_scores(name, rows or None, method=own, seeds=chosen, sweep=grid, **counts)
        if csv:
            frame = scores.assign_coords(scores.attrs).to_dataframe(scores["rmse"].dims)
            write_frame(frame.reset_index(), temporary[0])
    return printable(_table(scores) + ([f"Wrote {csv}"] if csv else []))


def _method(given: str) -> tuple[Method, list[Path]]:
    """From a file's [method], an inline table, the keys of one, or a name; and the files read."""
    given, builder = given.strip(), Builder(Path())
    if os.path.isfile(given) or not ("=" in given or given.isidentifier()):
        path = Path(given)
        if not path.is_file():
            raise FileError(f"--method: {path} is not a file. Check the path.")
        text, builder = read_text(path), Builder(path.parent, [path])
    elif given.isidentifier():
        text = f'name = "{given}"'
    elif given.startswith("{"):
        text = f"method = {given}"
    else:
        text = given if "\n" in given else f"method = {{ {given} }}"
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise SettingsError(
            f"--method: {given!r} is not valid TOML: {error}. "
            """An example: --method '{ name = "ETKF", rotate = true }'"""
        ) from error
    return builder.value(table.get("method", table), Method, "method"), builder.inputs


def _values(text: str) -> list[Any]:
    """Values between commas: TOML where they are that, and otherwise text."""

    def value(word: str) -> Any:
        with contextlib.suppress(tomllib.TOMLDecodeError):
            return tomllib.loads(f"value = {word}")["value"]
        with contextlib.suppress(ValueError):
            return float(word)  # such as .5
        return word

    return [value(word.strip()) for word in text.split(",") if word.strip()]


def _grid(sweeps: list[str]) -> dict[str, list[Any]]:
    grid: dict[str, list[Any]] = {}
    for sweep in sweeps:
        key, _, values = (part.strip() for part in sweep.partition("="))
        if not values:
            raise SettingsError(f"--sweep is like inflation.factor=1.02,1.05, not {sweep!r}.")
        if key in grid:
            raise SettingsError(f"--sweep has {key!r} twice. Give all its values in one.")
        grid[key] = _values(values)
    return grid


def _table(scores: xr.Dataset) -> list[str]:
    keys = [str(dim) for dim in scores["rmse"].dims[1:-1]]
    shown = ["row", *dict.fromkeys(["members", *keys])]
    table = [[*shown, "RMSE", "± seeds", "spread", "ms/cycle", "reference", ""]]
    notes = []
    for label in scores["row"].values:
        row = scores.sel(row=label)
        shape = row["rmse"].shape[:-1]
        cells = [row.isel(dict(zip(keys, at, strict=True))) for at in np.ndindex(shape)]
        sound = [cell for cell in cells if not cell["diverged"].any()]
        best = min(sound, key=lambda cell: float(cell["rmse"].mean()), default=None)
        for cell in cells:
            labels = [str(cell[name].values) for name in shown]
            table.append([*labels, *_figures(cell), _remark(cell, cell is best and len(cells) > 1)])
            notes += [f"{label}: {note}" for note in cell["note"].values if note]
    title = "{experiment}: {cycles} cycles after {burn_in} of burn-in".format(**scores.attrs)
    seeds = ", ".join(map(str, scores["seed"].values))
    return [f"{title}; seeds {seeds}", *aligned(table), *dict.fromkeys(notes)]


def _figures(cell: xr.Dataset) -> list[str]:
    """One variant's scores over the seeds, and its reference."""
    errors = cell["rmse"].values
    return [
        _number(errors.mean()),
        _number(errors.std(ddof=1) if len(errors) > 1 else np.nan),
        _number(cell["spread"].values.mean()),
        _number(cell["ms_per_cycle"].values.mean(), 2),
        f"{_number(float(cell['reference']))} {cell['source'].values}",
    ]


def _remark(cell: xr.Dataset, is_best: bool) -> str:
    if len(lost := cell["seed"].values[cell["diverged"].values]):
        return f"diverged on seed {', '.join(map(str, lost))}"
    return "best" if is_best else ""


def _number(value: float, decimals: int = 3) -> str:
    return f"{value:.{decimals}f}" if np.isfinite(value) else "-"
