"""`xda demo`: write the inputs of a real case, analyse them as `xda analyze` does, and score it."""

import importlib.util
import shlex
from pathlib import Path

import xarray as xr

from xda.cli.commands.analyze import run_analysis, write_csv
from xda.cli.ostia import CREDIT, OstiaCase, ostia_case
from xda.diagnostics.plot.maps import field
from xda.errors import FileError, XdaError
from xda.io.output import atomic_outputs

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
    is_ours = config.is_file() and config.read_bytes().startswith(_CONFIG[:24].encode())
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
        _draw(case, posterior, new_picture)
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


def _draw(case: OstiaCase, posterior: xr.Dataset, path: Path) -> None:
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    before, after = case.error(case.prior), case.error(posterior)
    panels = {
        f"Prior error (RMSE {case.rmse(case.prior):.2f} K)": before,
        "Increment, with the observations as dots": after - before,
        f"Posterior error (RMSE {case.rmse(posterior):.2f} K)": after,
    }
    figure = Figure(figsize=(10, 5.4), layout="constrained")
    axes = figure.subplots(3, sharex=True)
    colours = colormaps["RdBu_r"].resampled(17)
    for axis, (title, error) in zip(axes, panels.items(), strict=True):
        named = error.rename("error").assign_attrs(long_name=title)
        field(named, ax=axis, cmap=colours, vmin=-4, vmax=4, colorbar=False).label_outer()
    axes[1].scatter(case.observations["lon"], case.observations["lat"], s=2, color="black")
    mesh = axes[0].collections[0]
    figure.colorbar(mesh, ax=axes, label="K", extend="both", aspect=30, pad=0.015)
    figure.suptitle("Sea-surface temperature, August 2010: ensemble mean against OSTIA")
    figure.supxlabel(
        "The prior spans the seasonal cycle, which flatters the gain. Land is grey.\n"
        f"Data: {CREDIT}.",
        fontsize="small",
    )
    figure.savefig(path, format="png", dpi=100)
