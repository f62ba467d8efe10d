"""Restarts for toy.py, a model that runs it, and what it has done."""

import sys
from pathlib import Path

import netCDF4
import numpy as np

import xda

TOY = [sys.executable, "-I", "-S", str(Path(__file__).with_name("toy.py"))]


def restarts(folder, count=3):
    """An ensemble of `u`, from files that also hold a `counter` of 100 plus the member."""
    for member in range(count):
        with netCDF4.Dataset(folder / f"restart_{member}.nc", "w", format="NETCDF3_CLASSIC") as nc:
            nc.createDimension("x", 4)
            nc.createVariable("x", "f8", "x")[:] = np.arange(4)
            nc.createVariable("counter", "i4")[:] = 100 + member
            nc.createVariable("u", "f8", "x")[:] = np.arange(4) + 10 * member
    return opened(folder)


def opened(folder):
    return xda.open_ensemble(folder / "restart_*.nc", variables="u")


def toy(folder, behaviours=("ok",) * 3, increment="{seconds}", **options):
    command = [*TOY, "{input}", "{output}", increment, "{behaviour}", folder / "calls"]
    options = {"scratch": folder / "scratch", "logs": folder / "logs"} | options
    return xda.ExternalModel(command, parameters={"behaviour": behaviours}, **options)


def calls(folder, *words):
    """The word, process id and directory of each line that the toy has noted."""
    path = folder / "calls"
    lines = [line.split("\t") for line in path.read_text().splitlines()] if path.exists() else []
    return [(word, int(pid), Path(where)) for word, pid, where in lines if word in words]
