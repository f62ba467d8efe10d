import numpy as np
import pytest
import xarray as xr
from scipy.stats import norm

import xda
from tests.builders import ensemble, no_computing, ring
from xda import diagnostics


@pytest.fixture
def pair():
    state = ensemble(depth=[5, 50, 500], units="K")
    return state, ensemble(depth=[5, 50, 500], seed=1, units="K").isel(member=0)


def test_scores_are_plain_averages_of_the_valid_points(pair):
    state, truth = pair
    state.sst[2, 0, 0, 0], truth.sst[1, 1, 1], truth.sst[1, 2, 2] = np.nan, np.nan, 1e20
    state["mask"] = (state.lon > 0) & (state.lat < 80) | (state.lat < 0)
    error = (state.sst.mean("member", skipna=False) - truth.sst).where(state.mask)
    error = error.where(abs(error) < 1e9)
    rms = np.sqrt((error**2).mean(["lat", "lon"]))
    np.testing.assert_allclose(diagnostics.rmse(state, truth, by="level").sst, rms)
    np.testing.assert_allclose(diagnostics.bias(state, truth).sst, error.mean())
    both = diagnostics.spread_and_error(state, truth).sst
    variance = state.sst.var("member", ddof=1).where(error.notnull()).mean()
    np.testing.assert_allclose(both, np.sqrt([variance, (error**2).mean()]))
    assert both.attrs == {"long_name": "spread and RMSE of sst", "units": "K"}


def test_bins_boxes_masks_and_labels(pair):
    state, truth = pair
    error = state.sst.mean("member") - truth.sst
    boxes = {"seam": {"lon": (-35, 35), "lat": (0, 90)}, "south": state.lat < 0, "all": {}}
    found = diagnostics.bias(state, truth, by={"level": [0, 100, 500], "region": boxes}).sst
    assert found.dims == ("level", "region")
    top = error[:2]
    seam = top.sel(lon=[330, 0, 30], lat=slice(0, 90))
    np.testing.assert_allclose(found[0], [seam.mean(), top[:, :4].mean(), top.mean()])
    np.testing.assert_allclose(found[1, 2], error[2].mean())
    labels = xr.where(state.lat < 0, "south", "north")
    by_label = diagnostics.bias(state, truth, by=["depth", {"region": labels}]).sst
    np.testing.assert_allclose(by_label.sel(region="south"), error[:, :4].mean(["lat", "lon"]))


@pytest.mark.parametrize("kind", ["rectilinear", "curvilinear", "mesh"])
def test_the_area_mean_of_sine_squared_latitude_is_a_third(kind):
    lon, lat = np.meshgrid(np.arange(0.0, 360, 10), np.arange(-87.5, 90, 5))
    if kind == "mesh":  # crowded towards the poles
        rng = np.random.default_rng(0)
        lon, lat = lon.ravel() + rng.uniform(-1, 1, lon.size), lat.ravel()
    dims = ("node",) if kind == "mesh" else ("j", "i")
    coords = {"lon": (dims, lon + lat / 3 * (kind == "curvilinear")), "lat": (dims, lat)}
    state = xr.Dataset({"t": (dims, np.sin(np.radians(lat)) ** 2)}, coords)
    assert diagnostics.bias(state, 0 * state).t == pytest.approx(0.5)
    assert diagnostics.bias(state, 0 * state, area=True).t == pytest.approx(1 / 3, abs=0.005)


def test_the_models_own_areas_come_first(pair):
    state, truth = pair
    area = abs(truth.sst[0].drop_vars("depth"))
    expected = (state.sst.mean("member") - truth.sst).weighted(area).mean()
    for given in (True, "areacello", area):
        found = diagnostics.bias(state.assign(areacello=area), truth, area=given)
        np.testing.assert_allclose(found.sst, expected)


@pytest.mark.parametrize("fair", [False, True])
def test_crps_and_moments_of_weighted_members(fair):
    w = np.array([0.1, 0.3, 0.05, 0.25, 0.2, 0.1])
    state, truth = ring().assign_coords(log_weight=("member", np.log(w))), ring(seed=1).u[0]
    x = state.u.values
    apart = np.einsum("i,j,ijx->x", w, w, abs(x[:, None] - x)) / (1 - w @ w if fair else 1)
    expected = w @ abs(x - truth.values) - apart / 2
    np.testing.assert_allclose(diagnostics.crps(state, truth, fair=fair, by="x").u, expected)
    np.testing.assert_allclose(diagnostics.bias(state, truth, by="x").u, w @ x - truth)


def test_the_fair_crps_of_few_members_is_that_of_their_gaussian():
    state, y = ring(size=40_000, members=4), 0.7
    exact = y * (2 * norm.cdf(y) - 1) + 2 * norm.pdf(y) - 1 / np.sqrt(np.pi)
    found = diagnostics.crps(state, xr.full_like(state.u[0], y), fair=True).u
    assert found == pytest.approx(exact, abs=0.006)


def test_a_run_scores_as_its_members_do(rolling):
    method = xda.ParticleFilter(seed=0, threshold=0)
    run, truth = rolling(method, ensembles=True)
    last, true = run["ensemble"].to_dataset(), truth.isel(time=-1, drop=True)
    for score in (diagnostics.spread_and_error, diagnostics.crps):
        found = score(run, truth, by="time").u.sel(stage="posterior", time=4)
        np.testing.assert_allclose(found, score(last, true).u)
    with pytest.raises(xda.XdaError, match="ensembles=True"):
        diagnostics.crps(rolling(None)[0], truth)
    with pytest.raises(xda.XdaError, match="no state at 4"):
        diagnostics.rmse(run, truth.isel(time=slice(4)))


def test_components_are_scored_apart(pair):
    state, truth = (xr.DataTree.from_dict({"sea": each, "air": 2 * each}) for each in pair)
    found = diagnostics.rmse(state, truth)
    assert found["air"].sst == pytest.approx(2 * diagnostics.rmse(*pair).sst.item())
    sea = xr.DataTree.from_dict({"sea": pair[1]})
    assert list(diagnostics.rmse(state, sea).children) == ["sea"]
    for wrong, options, words in [
        (sea, {"variables": "sst"}, "no component 'air'"),
        (xr.DataTree.from_dict({"ice": pair[1]}), {}, "no component 'sea' or 'air'"),
        (truth, {"variables": "ss"}, "Did you mean 'sst'"),
        (pair[1], {}, "needs a coupled truth"),
        (None, {}, "needs a truth"),
    ]:
        with pytest.raises(xda.XdaError, match=words):
            diagnostics.rmse(state, wrong, **options)


@pytest.mark.parametrize("score", [diagnostics.spread_and_error, diagnostics.crps])
def test_lazy_scores(pair, score):
    state, truth = pair
    options = {"by": ["level", {"region": {"north": {"lat": (0, 90)}}}], "area": True}
    with no_computing():
        lazy = score(state.chunk(member=3, lat=5), truth, **options)
    assert lazy.sst.chunks
    xr.testing.assert_allclose(lazy, score(state, truth, **options))


def test_the_truth_is_converted_or_refused(pair):
    state, truth = pair
    celsius = (truth.sst - 273.15).assign_attrs(units="degC")
    xr.testing.assert_allclose(diagnostics.rmse(state, celsius), diagnostics.rmse(state, truth))
    for wrong, options, words in [
        (truth.assign_coords(lon=truth.lon + 1), {}, "differs from the state in 'lon'"),
        (truth.isel(depth=0), {}, "its truth along"),
        (truth.rename(sst="t"), {}, "lacks sst"),
        (state, {}, "single state"),
        (truth, {"by": "latt"}, "Did you mean 'lat'"),
        (truth, {"by": {"level": [3, 1]}}, "increasing"),
        (truth, {"by": {"region": {"a": (0, 1)}}}, "must be a box"),
    ]:
        with pytest.raises(xda.XdaError, match=words):
            diagnostics.rmse(state, wrong, **options)


def test_dropped_members_do_not_count(rolling):
    run, truth = rolling(None, ensembles=True)
    expected = diagnostics.crps(run["posterior_ensemble"].isel(member=slice(1, None)), truth).u
    run["cycles"].dropped[:, 0], run["posterior_ensemble"].u[:, 0] = 1, np.nan
    np.testing.assert_allclose(diagnostics.crps(run, truth).u.sel(stage="posterior"), expected)


def test_faces_of_a_mesh_have_their_own_areas():
    mesh = {"cf_role": "mesh_topology", "topology_dimension": 2, "node_coordinates": "lon lat"}
    state = xr.Dataset(
        {
            "mesh": ((), 0, mesh | {"face_node_connectivity": "faces"}),
            "faces": (("face", "corner"), [[0, 1, 2, 3], [1, 4, 2, -1]], {"_FillValue": -1}),
            "t": ("face", [0.0, 1.0], {"mesh": "mesh", "location": "face"}),
        },
        {"lon": ("node", [0.0, 1, 1, 0, 2]), "lat": ("node", [0.0, 0, 1, 1, 0])},
    )
    assert diagnostics.bias(state, 0 * state.t, area=True).t == pytest.approx(1 / 3, rel=1e-3)


def test_points_in_a_line_have_no_areas():
    along = np.arange(12.0)
    positions = {"lon": ("node", 0 * along), "lat": ("node", along)}
    section = xr.Dataset({"u": ("node", along)}, positions)
    with pytest.raises(xda.XdaError, match="cell areas of 'u' are unknown"):
        xda.diagnostics.rmse(section, section, area=True)
