import numpy as np
import pytest
import xarray as xr

import xda
from tests.builders import ensemble, no_computing, single, statuses

AT = {"lon": 10.0, "lat": 10.0}
S = np.array([-0.9, -0.6, -0.3, -0.1])
B = np.array([0.1, 0.4, 0.7, 0.95])


def columns(dim="k"):
    state = ensemble(lon=[0.0, 10, 20], lat=[0.0, 10, 20], depth=range(4), name="q")
    return state.drop_vars("depth").rename(depth=dim)


def surface(mean, spread, members=True, **attrs):
    dims = ("member", "lat", "lon")[not members :]
    values = mean + spread * np.random.default_rng(int(mean)).uniform(
        -1, 1, (6, 3, 3)[-len(dims) :]
    )
    return xr.DataArray(values, dims=dims, attrs=attrs)


def parametric(standard_name, **terms):
    state = columns()
    for term, value in terms.items():
        state[f"the_{term}"] = ("k", value) if isinstance(value, np.ndarray) else value
    text = " ".join(f"{term}: the_{term}" for term in terms)
    attrs = {"standard_name": standard_name, "formula_terms": text}
    return state.assign_coords(k=("k", np.arange(4.0), attrs))


def expected(profiles, levels, target):
    levels = np.broadcast_to(levels, profiles.shape)
    return [
        np.interp(target, np.sort(z), x[np.argsort(z)])
        for x, z in zip(profiles, levels, strict=True)
    ]


def centre(array):
    return array.values[..., 1, 1]


ETA, H = surface(0, 2), surface(200, 20, members=False)
PS, OROG = surface(1000, 10, units="hPa"), surface(100, 50, members=False)
eta, h, ps, orog = centre(ETA)[:, None], centre(H), 100 * centre(PS)[:, None], centre(OROG)
C = 0.6 * np.sinh(5 * S) / np.sinh(5) + 0.4 * (np.tanh(5 * (S + 0.5)) / (2 * np.tanh(2.5)) - 0.5)
OCEAN = {"eta": ETA, "depth": H}
REST = 20 * S + (h - 20) * C
F = 50 + 10 * np.tanh(2 * 3 / 20 * (h - 190))
GAP = np.nan
# Heights or pressures, as CF's Appendix D writes them.
CASES = [
    ("ocean_sigma_coordinate", {"sigma": S, **OCEAN}, eta + S * (h + eta)),
    (
        "ocean_s_coordinate",
        {"s": S, "a": 5, "b": 0.4, "depth_c": 20, **OCEAN},
        eta * (1 + S) + REST,
    ),
    (
        "ocean_s_coordinate_g1",
        {"s": S, "C": C, "depth_c": 20, **OCEAN},
        REST + eta * (1 + REST / h),
    ),
    (
        "ocean_s_coordinate_g2",
        {"s": S, "C": C, "depth_c": 20, **OCEAN},
        eta + (eta + h) * (20 * S + h * C) / (20 + h),
    ),
    (
        "ocean_sigma_z_coordinate",
        {
            "sigma": np.array([-0.2, -0.8, GAP, GAP]),
            "zlev": np.array([GAP, GAP, -80, -150]),
            "depth_c": 50,
            **OCEAN,
        },
        np.hstack([eta + np.array([-0.2, -0.8]) * (50 + eta), 0 * eta + [-80, -150]]),
    ),
    (
        "ocean_double_sigma_coordinate",
        {
            "sigma": np.array([0.3, 0.8, 1.3, 1.8]),
            "depth": H,
            "z1": 60,
            "z2": 40,
            "a": 3,
            "href": 190,
            "k_c": 2,
        },
        eta - np.array([0.3 * F, 0.8 * F, F + 0.3 * (h - F), F + 0.8 * (h - F)]),
    ),
    ("atmosphere_ln_pressure_coordinate", {"p0": 1e5, "lev": B}, 1e5 * np.exp(-B)),
    ("atmosphere_sigma_coordinate", {"sigma": B, "ps": PS, "ptop": 5e3}, 5e3 + B * (ps - 5e3)),
    (
        "atmosphere_hybrid_sigma_pressure_coordinate",
        {"a": -S / 9, "p0": 1e5, "b": B, "ps": PS},
        -S / 9 * 1e5 + B * ps,
    ),
    (
        "atmosphere_hybrid_sigma_pressure_coordinate",
        {"ap": -1e4 * S, "b": B, "ps": PS},
        -1e4 * S + B * ps,
    ),
    (
        "atmosphere_hybrid_height_coordinate",
        {"a": 1e3 * B, "b": -S, "orog": OROG},
        1e3 * B - S * orog,
    ),
    (
        "atmosphere_sleve_coordinate",
        {"a": B, "b1": -S, "b2": S**2, "ztop": 1e3, "zsurf1": OROG, "zsurf2": OROG / 5},
        1e3 * B - S * orog + S**2 * orog / 5,
    ),
]


@pytest.mark.parametrize(("name", "terms", "levels"), CASES, ids=[case[0] for case in CASES])
def test_every_formula_of_cf(name, terms, levels):
    state = parametric(name, **terms)
    if name.startswith("ocean"):
        place, levels, target = {"depth": 70.0}, eta - levels, 70.0
    elif levels.max() > 1e4:
        place, levels, target = {"pressure": 6e4}, np.log(levels), np.log(6e4)
    else:
        place, target = {"height": 600.0}, 600.0
    with no_computing():
        hx = xda.observe(state.chunk(lon=2), single("q", **AT, **place))
    np.testing.assert_allclose(hx[:, 0], expected(centre(state.q), levels, target), atol=1e-12)


def test_the_surface_takes_the_nearest_level_and_the_far_end_is_flagged():
    state = parametric("atmosphere_sigma_coordinate", sigma=B, ps=PS)
    obs = single("q", **AT, pressure=[985, 1020, 50], vertical_units="hPa")
    np.testing.assert_allclose(xda.observe(state, obs)[:, 0], centre(state.q)[:, -1])
    assert statuses(xda.analyze(state, obs, xda.ETKF())) == ["USED", *["OUTSIDE_LEVELS"] * 2]


def test_the_free_surface_is_analysed_and_the_coefficients_are_not():
    state = parametric("ocean_sigma_coordinate", sigma=S, eta=ETA, depth=surface(200, 20))
    analysis = xda.analyze(state, single("q", **AT, depth=70), xda.ETKF())
    assert analysis.posterior.the_depth.identical(state.the_depth)
    assert (analysis.posterior.the_eta != state.the_eta).all()


def test_a_missing_term_is_named():
    state = parametric("ocean_sigma_coordinate", sigma=S, **OCEAN)
    with pytest.raises(xda.XdaError, match="needs the_depth"):
        xda.observe(state.drop_vars("the_depth"), single("q", **AT, depth=70))
    with pytest.warns(xda.XdaWarning, match="flat free surface"):
        xda.observe(state.drop_vars("the_eta"), single("q", **AT, depth=70))


@pytest.mark.parametrize("transform", [1, 2])
def test_roms_follows_vtransform_on_staggered_points(transform):
    state = columns("s_rho").assign(h=H, zeta=ETA, hc=20.0, Cs_r=("s_rho", C), Vtransform=transform)
    state["u"] = state.q.isel(lon=[0, 1]).drop_vars("lon").rename(lon="lon_u")
    state = state.assign_coords(s_rho=S, lon_u=[5.0, 15.0])
    floor, top = H.values[1, 1:].mean(), ETA.values[:, 1, 1:].mean(axis=1)[:, None]
    rest = 20 * S + (floor - 20) * C
    z = rest + top * (1 + rest / floor)
    z = z if transform == 1 else top + (top + floor) * (20 * S + floor * C) / (20 + floor)
    hx = xda.observe(state, single("u", lon=15, lat=10, depth=70))
    np.testing.assert_allclose(hx[:, 0], expected(centre(state.u), top - z, 70))


def test_each_observation_is_placed_by_the_kind_it_has():
    state = columns("bottom_top")
    pressure = xr.DataArray(B[::-1], dims="bottom_top") * 100 * PS
    faces = xr.DataArray([0.0, 1e3, 4e3, 9e3, 15e3], dims="bottom_top_stag") + OROG
    state = state.assign(P=pressure / 10, PB=pressure * 0.9, PH=faces * 0.81, PHB=faces * 9)
    for name in ("P", "PB"):
        state[name].attrs["units"] = "Pa"
    hx = xda.observe(state, single("q", **AT, pressure=[6e4, np.nan], height=[np.nan, 3e3]))
    q, heights = centre(state.q), orog + np.array([500, 2500, 6500, 12000])
    np.testing.assert_allclose(hx[:, 0], expected(q, np.log(B[::-1] * ps), np.log(6e4)))
    np.testing.assert_allclose(hx[:, 1], expected(q, heights, 3e3))


@pytest.mark.parametrize(
    ("attrs", "factor", "vertical"),
    [
        ({"standard_name": "depth", "units": "cm"}, -100, None),
        ({"positive": "up", "units": "m"}, 1, None),
        ({"positive": "down", "units": "km"}, -1e-3, {"q": "where"}),
    ],
)
def test_levels_given_as_a_field(attrs, factor, vertical):
    state = columns()
    state["where"] = (xr.DataArray(S, dims="k") * (H + ETA) * factor).assign_attrs(attrs)
    obs, q = single("q", **AT, depth=[70, 1, 500]), centre(state.q)
    hx = xda.observe(state, obs, vertical=vertical)
    np.testing.assert_allclose(hx[:, 0], expected(q, -S * (h + eta), 70))
    np.testing.assert_allclose(hx[:, 1], q[:, -1])
    analysis = xda.analyze(state, obs, xda.ETKF(), vertical=vertical)
    assert statuses(analysis) == ["USED", "USED", "OUTSIDE_LEVELS"]
    assert analysis.posterior["where"].identical(state["where"])


def test_auxiliary_coordinates_and_the_choice_between_them():
    down = {"positive": "down", "units": "m"}
    state = columns().assign_coords(one=("k", 100 * B, down), two=("k", 200 * B, down))
    obs = single("q", **AT, depth=40)
    with pytest.raises(xda.XdaError, match="one, two could give the depth"):
        xda.observe(state, obs)
    with pytest.raises(xda.XdaError, match="no variable 'three'"):
        xda.observe(state, obs, vertical="three")
    for hx in (xda.observe(state, obs, vertical="one"), xda.observe(state.drop_vars("two"), obs)):
        np.testing.assert_allclose(hx[:, 0], centre(state.q)[:, 1])


def test_sea_pressure_agrees_with_gsw():
    gsw = pytest.importorskip("gsw")
    state = ensemble(depth=[0, 7000])
    state["sst"] = 0 * state.sst + state.depth
    pressure, lat = np.array([10.0, 2000, 6000]), np.array([0.0, 45, -75])
    hx = xda.observe(state, single(lon=0, lat=lat, pressure=pressure))
    np.testing.assert_allclose(hx[0], -gsw.z_from_p(pressure, lat), rtol=1e-4)


def test_unlabelled_pressure_is_read_only_where_it_is_plain():
    def observe(levels, units, pressure):
        state = columns("plev").assign_coords(plev=("plev", levels, {"units": units}))
        return xda.observe(state, single("q", **AT, pressure=pressure))[:, 0]

    levels = np.array([1000.0, 850, 500, 200])
    for pressure in (500, 5e4):
        np.testing.assert_allclose(observe(levels, "hPa", pressure), centre(columns().q)[:, 2])
    for doubtful in (
        (levels * 100, "Pa", 500),
        ([1e3, 500, 10, 1], "hPa", 500),
        (levels, "hPa", [500, 850, 9999]),
    ):
        with pytest.raises(xda.XdaError, match="Pa or hPa"):
            observe(*doubtful)


def test_localisation_follows_the_terrain_for_any_chunking():
    state = parametric("ocean_sigma_coordinate", sigma=S, **OCEAN)
    method = xda.LETKF(
        localization=xda.Localization(xda.GaspariCohn("3000 km"), xda.Boxcar("30 m"))
    )
    obs = single("q", **AT, depth=88)
    whole = xda.analyze(state, obs, method).posterior
    near = abs(-xr.DataArray(S, dims="k") * (H + ETA.mean("member")) - 88) <= 30
    np.testing.assert_array_equal((whole.q != state.q).any("member"), near)
    with no_computing():
        lazy = xda.analyze(state.chunk(lon=1, k=3, member=4), obs, method).posterior
    xr.testing.assert_allclose(lazy.compute(), whole, atol=1e-10)
