"""`xda demo`: write the inputs of a real case, analyse them as `xda analyze` does, and score it."""

import importlib.util
import shlex
from pathlib import Path

import xarray as xr

from xda.cli.commands.analyze import run_analysis
from xda.errors import FileError, XdaError
from xda.experiments.ostia import CREDIT, draw_errors, ostia_case
from xda.io.output import atomic_outputs
from xda.io.writing import write_csv

_FILES = (
    "config.toml",
    "prior.nc",
    "observations.csv",
    "analysis.nc",
    "diagnostics.csv",
    "map.png",
)
_CONFIG = """\
# Written by `xda demo`, which replaces this file when it runs again.
# Paths are relative to this file.

[ensemble]
paths = "prior.nc"
chunks = { lon = 108 }

[observations]
paths = "observations.csv"

[method]
name = "LETKF"
localization = { name = "GaspariCohn", cutoff = "1500 km" }

[output]
analysis = "analysis.nc"
observations = "diagnostics.csv"
overwrite = true
"""


def run_demo(folder: Path) -> str:
    """Run the demo in `folder` and return its report."""
    if not all(map(importlib.util.find_spec, ("iris_sample_data", "matplotlib"))):
        raise XdaError(
            "The demo needs the `demo` extra. Install it from xda's source folder with "
            'pip install ".[demo]", or run: pip install iris-sample-data matplotlib'
        )
    config, prior, obs, analysis, _, picture = paths = [folder / name for name in _FILES]
    is_ours = config.is_file() and config.read_bytes().startswith(b"# Written by `xda demo`")
    if not is_ours and (taken := [path for path in paths if path.exists()]):
        raise FileError(f"{taken[0]} exists and is not the demo's. Name a new folder for the demo.")

    case = ostia_case()
    with atomic_outputs([config, prior, obs], overwrite=True) as (new_config, new_prior, new_obs):
        new_config.write_text(_CONFIG, encoding="utf-8")
        case.prior.to_netcdf(new_prior)
        write_csv(case.observations, new_obs)
    report = run_analysis(config)
    posterior = xr.load_dataset(analysis)
    with atomic_outputs([picture], overwrite=True) as (new_picture,):
        draw_errors(case, posterior, new_picture)
    return f"""\
Equatorial sea-surface temperature in August 2010.
Data: {CREDIT}.
Prior: the {case.prior.sizes["member"]} months up to 2009, each as one member.
Observations: {case.observations.sizes["obs"]} sea points of August 2010, with added noise.

{report}
Wrote {picture}

RMSE of the ensemble mean at the {int(case.withheld.sum())} sea points that were not observed:
  before  {case.rmse(case.prior):.2f} K
  after   {case.rmse(posterior):.2f} K
The prior spans the seasonal cycle, which flatters the gain: a forecast would start closer.

To repeat the analysis, or try other settings: xda analyze {shlex.quote(str(config))}"""
