"""The built-in models as programs: python -m xda.models NAME INPUT OUTPUT START END."""

import argparse
import dataclasses
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from xda.errors import SettingsError, XdaError
from xda.grid.times import later
from xda.io.files import open_file
from xda.io.output import atomic_outputs
from xda.io.writing import write_datasets
from xda.models.builtin.advection import Advection
from xda.models.builtin.lorenz import Lorenz63, Lorenz96
from xda.models.builtin.qg import QuasiGeostrophic

_MODELS = {model.__name__: model for model in (Lorenz63, Lorenz96, Advection, QuasiGeostrophic)}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m xda.models", description="Run a built-in model.")
    commands = parser.add_subparsers(dest="name", required=True)
    for name, model in _MODELS.items():
        command = commands.add_parser(name, help=(model.__doc__ or "").split("\n")[0])
        command.add_argument("input", type=Path, help="a NetCDF file or Zarr store")
        command.add_argument("output", type=Path, help="Zarr if it ends in .zarr, else NetCDF")
        for moment in ("start", "end"):
            command.add_argument(moment, help="a number, or with --time-unit an ISO 8601 date")
        command.add_argument("--seconds", type=float, help="the time between dates of any calendar")
        command.add_argument("--increment", type=Path, help="a file of what to add as forcing")
        command.add_argument("--overwrite", action="store_true", help="replace the output")
        for setting in dataclasses.fields(model):
            command.add_argument(
                "--" + setting.name.replace("_", "-"),
                type={"size": int, "time_unit": str}.get(setting.name, float),
                default=setting.default,
                help="default: %(default)s",
            )
    return parser


def _window(given: argparse.Namespace) -> tuple[Any, Any]:
    try:
        if given.time_unit is None:
            return float(given.start), float(given.end)
        if given.seconds is None or given.output_every is not None:
            start, end = np.datetime64(given.start, "us"), np.datetime64(given.end, "us")
            if given.seconds is not None and later(start, given.seconds) != end:
                raise SettingsError("--output-every needs dates of the Gregorian calendar.")
            return start, end
    except SettingsError:
        raise
    except ValueError:
        raise SettingsError(
            f"START and END are numbers, or dates with --time-unit, not {given.start!r} and "
            f"{given.end!r}."
        ) from None
    return np.datetime64(0, "us"), later(np.datetime64(0, "us"), given.seconds)


def main(arguments: Sequence[str] | None = None) -> None:
    given = _parser().parse_args(arguments)
    kind = _MODELS[given.name]
    try:
        model = kind(
            **{field.name: getattr(given, field.name) for field in dataclasses.fields(kind)}
        )
        start, end = _window(given)
        inputs = [path for path in (given.input, given.increment) if path is not None]
        with atomic_outputs([given.output], inputs=inputs, overwrite=given.overwrite) as new:
            # An earlier output restarts from its last record.
            state, *more = (
                open_file(p).isel(time=-1, missing_dims="ignore").load() for p in inputs
            )
            result = model.forced(state, more[0] if more else None, start, end)
            if given.seconds is not None and given.output_every is None:
                result = result.drop_vars("time", errors="ignore")  # only the length is known
            write_datasets([(result, new[0])])
    except XdaError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    # xarray would import it only to look for a cluster, which takes a quarter of a short run.
    sys.modules.setdefault("distributed", None)  # type: ignore[arg-type]
    main()
