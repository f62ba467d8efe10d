"""The demo's case: equatorial sea-surface temperature from the Met Office's OSTIA analysis."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from xda.diagnostics.plot.maps import field
from xda.kernels.random import numbered_generator
from xda.obs.table import observations

CREDIT = "OSTIA, Met Office (Crown copyright, Open Government Licence), from iris-sample-data"


@dataclass(frozen=True)
class OstiaCase:
    """A prior, observations of a month that it has not seen, and that month to verify against."""

    prior: xr.Dataset
    observations: xr.Dataset
    truth: xr.DataArray
    #: True at the sea points that were not observed.
    withheld: xr.DataArray

    def rmse(self, state: xr.Dataset) -> float:
        """The error in kelvin of a state, or of an ensemble's mean, at the withheld points."""
        return float(np.sqrt((self.error(state).values[self.withheld.values] ** 2).mean()))

    def error(self, state: xr.Dataset) -> xr.DataArray:
        """A state, or an ensemble's mean, minus the truth."""
        sst = state["sst"].astype(float)
        mean = sst.mean("member", skipna=False) if "member" in sst.dims else sst
        return (mean - self.truth).transpose(*self.truth.dims)


def load_ostia() -> xr.DataArray:
    """Monthly means from April 2006 to September 2010, 5S to 4.4N, with NaN on land."""
    import iris_sample_data

    with xr.open_dataset(Path(iris_sample_data.path) / "ostia_monthly.nc") as dataset:
        sst = dataset["surface_temperature"].reset_coords(drop=True).load().drop_encoding()
    sst.attrs = {"standard_name": "sea_surface_temperature", "units": "K"}
    return sst.rename("sst").rename(latitude="lat", longitude="lon")


def ostia_case(
    month: str = "2010-08", count: int = 400, error: float = 0.4, seed: int = 0
) -> OstiaCase:
    """The 45 months up to 2009 as members, and `count` sea points of `month` with added noise."""
    sst = load_ostia()
    members = sst.sel(time=slice(None, "2009")).drop_vars("time").rename(time="member")
    truth = sst.sel(time=month).squeeze("time", drop=True)
    sea = (truth.notnull() & members.notnull().all("member")).values

    random = numbered_generator(seed)
    chosen = np.sort(random.choice(np.flatnonzero(sea), count, replace=False))
    rows, columns = np.unravel_index(chosen, sea.shape)
    sampled = observations(
        quantity="sst",
        value=np.round(truth.values[rows, columns] + random.normal(0, error, count), 2),
        error=error,
        lon=truth["lon"].values[columns].astype(float),
        lat=truth["lat"].values[rows].astype(float),
        units="K",
    )
    sea[rows, columns] = False
    withheld = xr.DataArray(sea, truth.coords, truth.dims)
    return OstiaCase(members.to_dataset().assign_attrs(source=CREDIT), sampled, truth, withheld)


def draw_errors(case: OstiaCase, posterior: xr.Dataset, path: Path) -> None:
    """Save maps of the error before and after an analysis, and of its increment, as PNG."""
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
