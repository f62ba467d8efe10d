import sys

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import xda
from tests.builders import ensemble, letkf, ring, scattered
from xda import plot


@pytest.fixture
def ax(monkeypatch):
    # Whatever is given axes must manage without pyplot.
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    monkeypatch.delattr("matplotlib.pyplot", raising=False)
    monkeypatch.setattr("xda.diagnostics.plot.maps._PIXELS", 5000)
    return Figure(figsize=(4, 3), dpi=30).subplots()


def ring_run(times, name="u", method=None):
    initial = ring().rename(u=name)
    initial[name].attrs["units"] = "m/s"
    obs = xda.observations(
        quantity=name,
        value=np.linspace(-1, 1, 6),
        error=0.5,
        x=[1, 5] * 3,
        time=np.repeat(times[1:], 2),
    )
    model = xda.FunctionModel(lambda state, start, end: state.roll(x=1))
    return xda.cycle(initial, model, obs, method or letkf(4), times=times)


@pytest.fixture(scope="module")
def run():
    return ring_run(np.arange(4), method=xda.ObservationImpact(letkf(4), lead=1))


@pytest.fixture(scope="module")
def ocean():
    prior = ensemble(depth=[100, 10], units="K")
    prior["mask"] = (prior.lon != 60) & (prior.lat < 100)
    obs = scattered(40, depth=[10.0, 100.0] * 19 + [500, 500], lon=(100, 300))
    return prior, xda.analyze(prior, obs, letkf())


def lines(ax):
    return {line.get_label(): line for line in ax.lines}


def pixels(ax):
    image = ax.images[-1]
    (west, east, south, north), values = image.get_extent(), image.get_array()
    up, across = ((np.arange(n) + 0.5) / n for n in values.shape)
    return *np.meshgrid(west + across * (east - west), south + up * (north - south)), values


def test_an_increment_is_drawn_at_the_surface_with_land_and_units(ocean, ax):
    prior, analysis = ocean
    assert plot.increment(analysis, prior=prior, ax=ax) is ax
    mesh = ax.collections[0]
    wanted = (analysis.posterior.sst - prior.sst).mean("member").sel(depth=10).where(prior.mask)
    np.testing.assert_allclose(mesh.get_array().filled(np.nan), wanted, atol=1e-12)
    assert mesh.norm.vmin == -mesh.norm.vmax
    assert mesh.colorbar.ax.get_ylabel() == "Increment (K)"
    assert "depth 10" in ax.get_title("left")


@pytest.mark.parametrize("choice", [{"depth": 90}, {"level": 0}])
def test_a_level_is_chosen_by_label_or_index(ocean, ax, choice):
    plot.spread(ocean[1], ax=ax, mask=False, **choice)
    wanted = ocean[1].posterior.sst.sel(depth=100).std("member", ddof=1)
    np.testing.assert_allclose(ax.collections[0].get_array(), wanted)


def test_a_run_on_one_axis_is_a_line(run, ax):
    plot.increment(run, time=2, ax=ax)
    wanted = (run["posterior"].u - run["prior"].u).sel(time=2, statistic="mean")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), wanted)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "Increment (m/s)")


def test_a_plane_stored_with_x_first_in_a_coupled_state(ax):
    coords = {"x": ("x", [0.0, 1, 2], {"units": "km"}), "y": [5.0, 4]}
    state = xr.Dataset({"h": (("x", "y"), np.arange(6.0).reshape(3, 2))}, coords)
    plot.field(xr.DataTree.from_dict({"air": ring(), "sea": state}), "sea/h", ax=ax)
    np.testing.assert_array_equal(ax.collections[0].get_array(), [[1, 3, 5], [0, 2, 4]])
    assert ax.get_xlabel() == "x (km)"


@pytest.mark.parametrize("kind", ["curvilinear", "mesh"])
def test_a_region_across_the_dateline_stays_whole(ax, kind):
    j, i = np.mgrid[:12, :20]
    lon, lat, dims = 170.0 + i + 0.3 * j, j + 0.1 * i, ("j", "i")
    coords = {"lon": (dims, (lon + 180) % 360 - 180), "lat": (dims, lat)}
    state = xr.Dataset({"east": (dims, np.where(i == 4, np.nan, lon))}, coords)
    plot.field(state.stack(n=dims, create_index=False) if kind == "mesh" else state, ax=ax)
    across, _, values = pixels(ax)
    assert ax.get_xlim() == pytest.approx((170, 192.3))
    assert np.abs(values - across).max() < 1
    land = ax.images[0].get_array()[..., 3] > 0
    assert land.sum() / (land.sum() + values.count()) == pytest.approx(1 / 19, rel=0.1)


def test_a_tripolar_grid_has_no_smear_or_gap_at_its_fold(ax):
    folder = pytest.importorskip("iris_sample_data").path
    state = xr.load_dataset(f"{folder}/orca2_votemper.nc")
    lon, lat = np.radians(state.nav_lon), np.radians(state.nav_lat)
    state["votemper"] = (np.cos(lat) * np.cos(lon)).where(state.votemper.notnull())
    across, up, values = pixels(plot.field(state, "votemper", ax=ax))
    assert np.abs(values - np.cos(np.radians(up)) * np.cos(np.radians(across))).max() < 0.03
    assert not values.mask[up > 86].any()


def test_a_moving_nest_is_drawn_where_it_was(ax):
    j, i = np.mgrid[:3, :4].astype(float)
    dims = "Time", "j", "i"
    coords = {"lon": (dims, [i, i + 10]), "lat": (dims, [j, j])}
    plot.field(xr.Dataset({"t": (dims, [i, i])}, coords), ax=ax)
    assert ax.get_xlim() == (9.5, 13.5)


def test_a_level_that_is_all_land_is_drawn(ax):
    plot.spread(ensemble() * np.nan, ax=ax)
    assert ax.collections[0].get_array().mask.all()


def test_coverage_counts_every_status(ocean, ax):
    obs = ocean[1].observations
    plot.coverage(obs.assign_coords(lon=obs.lon.where(obs.obs < 39)), ax=ax)
    labels = [text.get_text() for text in ax.get_legend().texts]
    assert labels == ["used: 38", "outside levels: 2 (1 not drawn)"]
    np.testing.assert_allclose(ax.collections[0].get_offsets(), np.c_[obs.lon, obs.lat][:38])


def test_coverage_follows_the_longitudes_of_a_map(ax):
    plot.field(ensemble(), ax=ax)
    plot.coverage(scattered(5, lon=(-60, -50)), ax=ax)
    assert ax.collections[1].get_offsets()[:, 0].min() > 300


def test_the_sawtooth_against_a_truth(run, ax):
    plot.sawtooth(run, truth=ring().isel(member=0) * 0, ax=ax)
    means = [run[stage].u.sel(statistic="mean") for stage in ("prior", "posterior")]
    wanted = np.transpose([np.sqrt((mean**2).mean("x")) for mean in means]).ravel()
    np.testing.assert_allclose(lines(ax)["RMSE"].get_xydata().T, [[1, 1, 2, 2, 3, 3], wanted])


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_the_sawtooth_of_observations_with_dates_and_dollars(calendar, ax):
    name = r"$\nonsense{$"  # as mathematics, this cannot be drawn
    times = xr.date_range("2001-02-26", periods=4, freq="2D", calendar=calendar).values
    run = ring_run(times, name)
    plot.sawtooth(run, ax=ax).figure.draw_without_rendering()
    obs = run["observations"]
    wanted = np.sqrt(((obs["value"] - obs.prior_mean).values.reshape(3, 2) ** 2).mean(axis=1))
    np.testing.assert_allclose(lines(ax)["prior"].get_ydata(), wanted)
    assert ax.get_ylabel().endswith("(m/s)")
    if calendar == "360_day":
        assert "2001-02-30" in ax.xaxis.get_major_formatter()(lines(ax)["prior"].get_xdata()[1])
        plot.spread(run, time="2001-02-30", ax=ax)
        assert "2001-02-30" in ax.get_title("left")


def test_observations_above_every_member_fill_the_last_rank(ax):
    plot.rank_histogram(ensemble(), obs=scattered(9, value=100.0), ax=ax)
    assert [bar.get_height() for bar in ax.patches] == [0] * 6 + [9]


def test_a_profile_runs_downward(ocean, ax):
    plot.profile(ocean[1], ax=ax)
    obs = ocean[1].observations
    wanted = (obs.value - obs.posterior_mean).values[:38].reshape(19, 2).mean(axis=0)
    np.testing.assert_allclose(lines(ax)["posterior: mean"].get_xydata().T, [wanted, [10, 100]])
    assert ax.yaxis_inverted()
    assert (ax.get_xlabel()[-3:], ax.get_ylabel()) == ("(K)", "depth (m)")


def test_impact_sums_what_has_been_verified(run, ax):
    plot.impact(run, "x", ax=ax)
    wanted = xda.observations_with_impact(run).impact.values[:4].reshape(2, 2).sum(axis=0)
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], wanted)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda run, analysis: plot.increment(analysis), "prior="),
        (lambda run, analysis: plot.spread(analysis, "sts"), "Did you mean 'sst'"),
        (lambda run, analysis: plot.spread(analysis, dept=3), "Did you mean 'depth'"),
        (lambda run, analysis: plot.spread(analysis, level=2), "-2 to 1"),
        (lambda run, analysis: plot.spread(analysis, stage="prior"), "Only a run"),
        (lambda run, analysis: plot.spread(ensemble().isel(member=0)), "no spread"),
        (lambda run, analysis: plot.spread(run, time=50), "not within 1 to 3"),
        (lambda run, analysis: plot.spread(run, time="2001"), "not within 1 to 3"),
        (lambda run, analysis: plot.spread(run, ax=[]), "one matplotlib Axes"),
        (lambda run, analysis: plot.sawtooth(analysis), "needs a run"),
        (lambda run, analysis: plot.sawtooth(run, status="passive"), "No observation has"),
        (lambda run, analysis: plot.profile(run), "no depth or height"),
        (lambda run, analysis: plot.impact(analysis), "no impact"),
        (lambda run, analysis: plot.impact(run, "buoy"), "no column 'buoy'"),
        (lambda run, analysis: plot.coverage(run, "v"), "No observation is of 'v'"),
    ],
)
def test_bad_input_is_explained(run, ocean, draw, message):
    with pytest.raises(xda.XdaError, match=message):
        draw(run, ocean[1])


def test_without_matplotlib_the_error_names_the_extra(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    with pytest.raises(xda.XdaError, match="`plot` extra"):
        plot.spread(run)
