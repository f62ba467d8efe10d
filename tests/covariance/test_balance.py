"""Balances against closed forms. A transform of one control feeds each a known increment."""

import gsw
import numpy as np
import pytest
import xarray as xr

import xda
from xda.grid.layout import Layout
from xda.grid.vector import StateVector

G, R, RADIUS, OMEGA = 9.80665, 287.05, 6_371_000.0, 7.292115e-5
PRESSURE = {"units": "hPa"}
DEPTH = {"units": "m", "positive": "down"}


def root_of(covariance, state, columns=("lon", "lat")):
    layout = Layout(state, columns)
    vector = StateVector(layout, map(layout.field, layout.state_variables()))
    return covariance.resolve(vector), vector


def balanced(state, balances, columns=("lon", "lat"), **given):
    """The whole increment whose unbalanced part is `given`. Also checks the adjoint."""
    pattern = xr.zeros_like(state).assign({n: 0 * state[n] + v for n, v in given.items()}).fillna(0)
    one = xda.TransformCovariance(
        lambda x, v: pattern * v[0],
        lambda x, dx: [sum(float((dx[name] * pattern[name]).sum()) for name in dx)],
        1,
    )
    white = xda.BalancedCovariance(xda.SpatialCovariance(1.0), balances)
    (root, vector), random = root_of(white, state, columns), np.random.default_rng(0)
    v, y = random.normal(size=(root.size, 2)), random.normal(size=(vector.size, 2))
    np.testing.assert_allclose(root.adjoint(y).T @ v, y.T @ root.apply(v), rtol=1e-10)
    x = xda.BalancedCovariance(one, balances).resolve(vector).apply(np.ones(1))
    return xr.Dataset(
        {n: state[n].copy(data=x[p].reshape(state[n].shape)) for n, p in vector.slices.items()}
    )


def zeros(units, *dims, **sizes):
    return xr.Variable(dims, np.zeros([sizes[d] for d in dims]), {"units": units} if units else {})


def coriolis(lat, equator=10.0):
    sine = np.sin(np.radians(lat))
    return 2 * OMEGA * sine / (1 - np.exp(-((sine / np.sin(np.radians(equator))) ** 2)))


def atmosphere(lat, lon, levels=(1000.0, 850, 700, 500, 300)):
    sizes = {"plev": len(levels), "lat": len(lat), "lon": len(lon)}
    units = {"t": "K", "z": "m2 s-2", "u": "m/s", "v": "m/s"}
    return xr.Dataset(
        {name: zeros(unit, *sizes, **sizes) for name, unit in units.items()},
        {"plev": ("plev", list(levels), PRESSURE), "lat": lat, "lon": lon},
    )


@pytest.mark.parametrize("north", [1, -1])
def test_one_temperature_gives_an_anticyclone_above_it(north):
    lat, lon = north * np.arange(30, 60.1, 0.75), np.arange(-21, 21.1, 1.0)
    state, length = atmosphere(lat, lon), 700e3
    unbalanced = xda.SpatialCovariance({"t": 1.0, "z": 0, "u": 0, "v": 0}, "700 km", 0.4)
    balances = [xda.GeostrophicBalance("z", "u", "v"), xda.HydrostaticBalance("t", "z")]
    method = xda.Var3D(xda.BalancedCovariance(unbalanced, balances))
    got = xda.single_observation(
        state, method, quantity="t", lon=0, lat=45 * north, pressure=500, vertical_units="hPa"
    )

    logs = np.log(state.plev.values)
    profile = 0.5 * np.exp(-abs(logs - np.log(500)) / 0.4)
    thickness = [-R * np.trapezoid(profile[: k + 1], logs[: k + 1]) for k in range(len(logs))]
    phi, lam, centre = np.radians(state.lat), np.radians(state.lon), np.radians(45 * north)
    cosine = np.sin(phi) * np.sin(centre) + np.cos(phi) * np.cos(centre) * np.cos(lam)
    z = xr.DataArray(thickness, dims="plev") * np.exp(-2 * (1 - cosine) * (RADIUS / length) ** 2)
    slope = z * 2 * RADIUS / length**2 / coriolis(state.lat)
    u = -slope * (np.cos(phi) * np.sin(centre) - np.sin(phi) * np.cos(centre) * np.cos(lam))
    v = -slope * np.cos(centre) * np.sin(lam)
    for name, right in (("z", z), ("u", u), ("v", v)):  # the lattice is good to 2%, its slope to 5%
        assert abs(got[name] - right).max() < (0.02 if name == "z" else 0.05) * abs(right).max()
    assert got.u.sel(plev=500, lon=0, lat=49.5 * north) > 0.1  # westerly on the poleward side


def test_a_solid_rotation_is_right_at_the_poles_the_seam_and_the_equator():
    state = atmosphere(np.arange(90, -91, -3.0), np.arange(0, 360, 3.0), [500.0])
    state.z.attrs["units"], state.v.attrs["units"] = "gpm", "knots"
    phi, lam = np.radians(state.lat), np.radians(state.lon)
    got = balanced(state, xda.GeostrophicBalance("z", "u", "v"), z=100 * np.cos(phi) * np.cos(lam))
    speed = (100 * G / RADIUS / coriolis(state.lat)).fillna(0)
    assert abs(got.u - speed * np.sin(phi) * np.cos(lam)).max() < 3e-3 * abs(speed).max()
    assert abs(got.v * 1852 / 3600 + speed * np.sin(lam)).max() < 3e-3 * abs(speed).max()


@pytest.mark.parametrize(
    ("lat", "lon"),
    [
        (np.arange(87, 89.8, 0.25), np.arange(0, 360, 0.25)),  # slivers beside the pole
        (np.arange(40, 40.2, 0.02), np.arange(-10, 10, 2.0)),  # long cells, and open edges
        (-np.cumsum([30, 1, 1, 0.25, 0.25, 0.5, 1]), np.cumsum([350, 1, 2, 4, 2, 1.0]) % 360),
    ],
)
def test_any_regular_grid_gets_numpys_differences_up_to_its_edges(lat, lon):
    state = atmosphere(lat, lon, [500.0])
    z = np.random.default_rng(0).normal(size=(len(lat), len(lon)))
    got, f = balanced(state, xda.GeostrophicBalance("z", "u", "v"), z=z), coriolis(lat)[:, None]
    u = -np.gradient(z, np.radians(lat), axis=0) / RADIUS / f
    v = np.gradient(z, np.unwrap(np.radians(lon)), axis=1) / RADIUS / f
    v /= np.cos(np.radians(lat))[:, None]
    for name, right in (("u", u), ("v", v)):  # a one-sided chord turns away from the parallel
        assert abs(got[name][0] - right)[:, 1:-1].max() < 0.01 * abs(right).max()


def test_a_rotated_pole_turns_the_components_too():
    flat = {"grid_mapping": "pole", "units": "m/s"}
    pole = {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    state = xr.Dataset(
        {name: (("rlat", "rlon"), np.zeros((5, 6)), flat) for name in "uvz"}
        | {"pole": ((), 0, {"grid_mapping_name": "rotated_latitude_longitude", **pole})},
        {
            "rlat": ("rlat", np.arange(5.0), {"standard_name": "grid_latitude"}),
            "rlon": ("rlon", 20 + np.arange(6.0), {"standard_name": "grid_longitude"}),
        },
    ).set_coords("pole")
    state["z"] = state.z.assign_attrs(units="m")
    for each in (state, state.transpose()):
        got = balanced(each, xda.GeostrophicBalance("z", "u", "v", coriolis=1e-4), z=-each.rlat)
        np.testing.assert_allclose(got.u, G / np.radians(RADIUS) / 1e-4, rtol=1e-3)
        assert abs(got.v).max() < 1e-3 * got.u.max()


def c_grid(levels):
    """Faces lie east and north of their cells, 10 km wide and 4 km long."""
    sizes = {"depth": len(levels), "y": 7, "x": 8, "yv": 7, "xu": 8}
    x, y = 10.0 * np.arange(8), 4.0 * np.arange(7)
    axes = {"x": (x, "X"), "xu": (x + 5, "X"), "y": (y, "Y"), "yv": (y + 2, "Y")}
    return xr.Dataset(
        {
            "temp": zeros("degC", "depth", "y", "x", **sizes),
            "salt": zeros("", "depth", "y", "x", **sizes),
            "ssh": zeros("cm", "y", "x", **sizes),
            "u": zeros("m/s", "depth", "y", "xu", **sizes),
            "v": zeros("m/s", "depth", "yv", "x", **sizes),
        },
        {n: (n, values, {"units": "km", "axis": axis}) for n, (values, axis) in axes.items()}
        | {"depth": ("depth", levels, DEPTH)},
    )


def test_a_c_grid_gets_the_usual_mean_of_four_and_a_slope_is_exact_beside_land():
    state, balance = c_grid([5.0, 15.0]), xda.GeostrophicBalance("ssh", "u", "v", coriolis=1e-4)
    ssh = np.random.default_rng(1).normal(size=(7, 8))
    got, eta = balanced(state, balance, ("x", "y"), ssh=ssh), ssh / 100 * G / 1e-4
    along_y, along_x = (eta[2:] - eta[:-2]) / 8e3, (eta[:, 2:] - eta[:, :-2]) / 20e3
    np.testing.assert_allclose(got.u[1, 1:-1, :-1], -(along_y[:, 1:] + along_y[:, :-1]) / 2)
    np.testing.assert_allclose(got.v[0, :-1, 1:-1], (along_x[1:] + along_x[:-1]) / 2)

    state.ssh[3, 3] = state.u[:, 3, 2:4] = state.v[:, 2:4, 3] = np.nan
    got = balanced(state, balance, ("x", "y"), ssh=40 + 0.2 * state.x - 0.5 * state.y)
    np.testing.assert_allclose(got.u[..., :-1], 5e-6 * G / 1e-4 * state.u[..., :-1].notnull())
    np.testing.assert_allclose(got.v[:, :-1], 2e-6 * G / 1e-4 * state.v[:, :-1].notnull())


@pytest.mark.parametrize("kind", ["rows", "eastward", "mesh"])
def test_components_follow_a_turned_grid_unless_they_are_geographic(kind):
    j, i, turn = *np.mgrid[-4:5, -5:6] * 0.05, np.radians(30)
    lat = 50 + i * np.sin(turn) + j * np.cos(turn)
    lon = 180 + (i * np.cos(turn) - j * np.sin(turn)) / np.cos(np.radians(50))
    dims = ("node",) if kind == "mesh" else ("j", "i")
    lon, lat = (each.reshape(-1 if kind == "mesh" else each.shape) for each in (lon, lat))
    units = {"p": "hPa", "u": "m/s", "v": "m/s"}
    state = xr.Dataset(
        {name: (dims, 0 * lat, {"units": unit}) for name, unit in units.items()},
        {"lon": (dims, (lon + 180) % 360 - 180), "lat": (dims, lat)},
    )
    if kind == "eastward":
        state.u.attrs["standard_name"] = "eastward_wind"
    got = balanced(state, xda.GeostrophicBalance("p", "u", "v", density=1.2), p=-2 * state.lat)
    eastward = 200 / np.radians(RADIUS) / 1.2 / coriolis(state.lat)
    turn *= kind == "rows"
    miss = np.hypot(got.u - eastward * np.cos(turn), got.v + eastward * np.sin(turn)) / eastward
    inner = (abs(i) < 0.22) & (abs(j) < 0.18)
    assert miss.values.ravel()[inner.ravel()].max() < 0.01


@pytest.mark.parametrize(("fixed", "level"), [("bottom", 1000), ("top", 200), ("600 hPa", 600)])
def test_thickness_on_half_levels_is_the_hypsometric_equation(fixed, level):
    state = atmosphere([10.0, 20], [0.0, 10], [250.0, 500, 700, 900])[["t"]]
    half = xr.DataArray([1000.0, 800, 600, 400, 200], dims="phalf", attrs=PRESSURE)
    state["z"] = (0 * half * state.lat * state.lon).assign_attrs(units="m")
    state = state.assign_coords(phalf=half)
    got = balanced(state, xda.HydrostaticBalance("t", "z", fixed), t=2.0)
    assert abs(got.z - 2 * R / G * np.log(level / half)).max() < 1e-9

    got = balanced(state, xda.HydrostaticBalance("t", "z", "600 hPa"), t=np.log(state.plev))
    right = R / G * (np.log(600) ** 2 - np.log(half) ** 2) / 2
    assert abs(got.z - right)[1:-1].max() < 1e-9

    state.t.attrs["description"] = "perturbation potential temperature"
    got = balanced(state, xda.HydrostaticBalance("t", "z"), t=(1000 / state.plev) ** (2 / 7))
    assert abs(got.z - R / G * np.log(1000 / half)).max() < 1e-9


def stratified():
    state = c_grid([5.0, 15, 25, 35, 45, 55])
    state["temp"] = state.temp.copy(data=state.temp + (20 - 0.1 * state.depth.clip(15)))
    return state.assign(salt=state.salt.copy(data=state.salt + (36 - 0.02 * state.depth)))


def test_salinity_and_sea_level_follow_temperature():
    state = stratified()
    state.temp[4:, 0, 0] = state.salt[4:, 0, 0] = np.nan  # a floor at 40 m
    got = balanced(state, xda.OceanBalance("temp", "salt", "ssh"), ("x", "y"), temp=0.5)
    ratio = np.array([0, 0.25, 0.2, 0.2, 0.2, 0.2])  # mixed at the top, then capped from 0.4
    np.testing.assert_allclose(got.salt[:, 3, 3], 0.5 * ratio, atol=1e-12)

    pressure = gsw.p_from_z(-state.depth.values, 45)

    def density(warmer):
        salt = gsw.SA_from_SP(state.salt[:, 3, 3].values + warmer * ratio, pressure, 0, 45)
        return gsw.rho(salt, gsw.CT_from_pt(salt, state.temp[:, 3, 3].values + warmer), pressure)

    rise = -100 * 10 * (density(0.25) - density(-0.25)) / density(0)
    assert got.ssh[3, 3] == pytest.approx(rise.sum(), rel=1e-4)
    assert got.ssh[0, 0] == pytest.approx(rise[:4].sum(), rel=1e-4)
    in_mass = state.assign(salt=(state.salt / 1000).assign_attrs(units="kg/kg"))
    same = balanced(in_mass, xda.OceanBalance("temp", "salt", "ssh"), ("x", "y"), temp=0.5)
    xr.testing.assert_allclose(same.assign(salt=1000 * same.salt), got)
    free = balanced(state, xda.OceanBalance("temp", "salt", max_ratio=1), ("x", "y"), temp=1.0)
    assert free.salt.max() == pytest.approx(0.4)


@pytest.mark.parametrize("sloping", [False, True])
def test_currents_obey_thermal_wind_at_true_depth(sloping):
    """Warming by a x + b z. On sloping levels, b would drive a false current along them."""
    state = stratified()[["temp", "ssh", "u", "v"]]
    depths = {name: state.depth + 0 * state[name] for name in ("temp", "u", "v")}
    if sloping:
        state = state.rename(depth="level").drop_vars("level")
        for name in depths:
            x = state.xu if name == "u" else state.x
            depths[name] = (5 + 10 * state.level + 0 * state[name]) * (1 + x / 100)
            depths[name] = depths[name].transpose(*state[name].dims)
            attrs = DEPTH | {"standard_name": "depth"}
            state.coords[f"depth_{name}"] = depths[name].dims, depths[name].values, attrs
    ocean = xda.OceanBalance(
        "temp", None, "ssh", "u", "v", reference_depth="40 m", expansion=2e-4, coriolis=1e-4
    )
    warming = 0.01 * state.x + 0.02 * depths["temp"].clip(10 * sloping)  # mixed above the levels
    got = balanced(state, ocean, ("x", "y"), temp=warming)
    right = G * 2e-4 * 1e-5 * (40 - depths["v"]) / 1e-4
    assert abs(got.v - right)[1:5, :-1].max() < (0.02 if sloping else 1e-9) * right.max()
    assert abs(got.u).max() < 1e-9


def test_each_cycle_is_linearised_about_its_own_background():
    state = stratified()[["temp", "salt"]]
    model = xda.FunctionModel(lambda x, start, end: x.assign(salt=72 - x.salt))
    unbalanced = xda.SpatialCovariance({"temp": 1.0, "salt": 0.0}, "20 km", np.inf)
    b = xda.BalancedCovariance(unbalanced, xda.OceanBalance("temp", "salt"))
    obs = xda.observations(
        quantity="temp", value=18.0, error=1.0, x=30, y=12, depth=35, time=[1, 2]
    )
    for method in (xda.Var3D(xda.HybridCovariance([b], [1.0])), xda.OI(b)):
        run = xda.cycle(state, model, obs, method, times=[0, 1, 2])
        after, before = (
            run[each].to_dataset().sel(statistic="mean") for each in ("posterior", "prior")
        )
        increment = (after - before).sel(x=30, y=12, depth=35)
        np.testing.assert_allclose(increment.salt / increment.temp, [-0.2, 0.2], rtol=0.02)


@pytest.mark.parametrize(
    ("balances", "options", "message"),
    [
        ([xda.GeostrophicBalance("z", "u", "w")], {}, "no variable 'w'"),
        ([xda.GeostrophicBalance("t", "u", "v")], {}, "'t' is in 'K'"),
        ([xda.GeostrophicBalance("z", "u", "v")], {"variables": ["t", "u"]}, "'z', which is not"),
        ([xda.GeostrophicBalance("z", "u", "v")] * 2, {}, "twice"),
        ([xda.HydrostaticBalance("t", "z"), xda.HydrostaticBalance("z", "t")], {}, "itself"),
        ([xda.OceanBalance("t", "z")], {}, "needs the depths"),
    ],
)
def test_what_cannot_be_balanced_is_refused(balances, options, message):
    state = atmosphere([40.0, 45], [0.0, 5])
    obs = xda.observations(quantity="t", value=1.0, error=1.0, lon=0, lat=45, plev=500)
    white = xda.SpatialCovariance(1.0)
    with pytest.raises(xda.XdaError, match=message):
        xda.analyze(state, obs, xda.Var3D(xda.BalancedCovariance(white, balances)), **options)


def test_era5_gets_thickness_and_an_anticyclone_from_one_temperature(sample_data):
    pytest.importorskip("cfgrib")
    state = xda.open_ensemble(sample_data / "ensemble/era5-levels-members.grib")
    state = state.isel(time=0, member=0, drop=True).astype(float).compute()
    wind = (state.t.dims, np.zeros(state.t.shape), {"units": "m s-1"})
    unbalanced = xda.SpatialCovariance({"t": 1.0, "z": 0, "u": 0, "v": 0}, "900 km", 0.5)
    balances = [xda.HydrostaticBalance("t", "z"), xda.GeostrophicBalance("z", "u", "v")]
    method = xda.Var3D(xda.BalancedCovariance(unbalanced, balances))
    where = {"lon": 180, "lat": 45, "pressure": 500, "vertical_units": "hPa"}
    got = xda.single_observation(state.assign(u=wind, v=wind), method, quantity="t", **where)
    z = R * np.log(850 / 500) * got.t.mean("isobaricInhPa")
    top, f = got.sel(isobaricInhPa=500), coriolis(got.latitude)
    u = -z.differentiate("latitude") / np.radians(RADIUS) / f
    v = z.differentiate("longitude") / np.radians(RADIUS) / np.cos(np.radians(got.latitude)) / f
    assert top.u.sel(longitude=180, latitude=51) > 0.2
    for name, right in (("z", z), ("u", u), ("v", v)):
        assert abs(top[name] - right).max() < 0.01 * abs(right).max()


@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
def test_roms_gets_sea_level_and_a_geostrophic_current_along_its_own_axes(sample_data):
    state = xr.load_dataset(sample_data / "roms/Nordic_subset.nc").isel(ocean_time=0)
    std = {"temp": 1.0, "salt": 0, "zeta": 0, "u": 0, "v": 0}
    ocean = xda.OceanBalance("temp", "salt", "zeta", "u", "v", max_ratio=0)
    method = xda.Var3D(xda.BalancedCovariance(xda.SpatialCovariance(std, "20 km", "30 m"), ocean))
    where = {"lon": float(state.lon_rho[12, 20]), "lat": float(state.lat_rho[12, 20]), "depth": 20}
    got = xda.single_observation(state, method, quantity="temp", variables=list(std), **where)

    zeta, h, hc = state.zeta, state.h, state.hc
    edges = (zeta + (zeta + h) * (hc * state.s_w + h * state.Cs_w) / (hc + h))[12, 20].values
    salt, temp = (state[name][:, 12, 20].values for name in ("salt", "temp"))
    alpha = gsw.alpha(salt * 1.0047, temp, -(edges[1:] + edges[:-1]) / 2)
    rise = np.sum(np.diff(edges) * alpha * got.temp[:, 12, 20].values)
    assert got.zeta[12, 20] == pytest.approx(rise, rel=0.02)
    eta = G * got.zeta.where(state.mask_rho > 0.5).values / state.f.values
    along_y = (eta[11:18] - eta[9:16]) / 2 * state.pn.values[10:17]
    u = -(along_y[:, 15:25] + along_y[:, 16:26]) / 2
    assert np.nanmax(abs(got.u.values[-1, 10:17, 15:25] - u)) < 0.05 * np.nanmax(abs(u))
    assert (got.u.where(state.mask_u < 0.5, 0) == 0).all()
