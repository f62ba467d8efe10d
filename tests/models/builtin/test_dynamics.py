"""The built-in models' equations, against independent solutions."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import xda


def lorenz63(t, u):
    x, y, z = u
    return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]


def lorenz96(t, u):
    return (np.roll(u, -1) - np.roll(u, 2)) * np.roll(u, 1) - u + 8


@pytest.mark.parametrize(("kind", "slope"), [(xda.Lorenz63, lorenz63), (xda.Lorenz96, lorenz96)])
def test_lorenz_converges_to_scipy_at_fourth_order(kind, slope):
    state = kind().initial_state()
    state.u[:] = 5 * np.sin(1 + np.arange(state.u.size))  # a start that rounding does not decide
    exact = solve_ivp(slope, (0, 0.4), state.u.values, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    coarse, fine = (abs(kind(dt=dt).forecast(state, 0, 0.4).u - exact).max() for dt in (2e-3, 1e-3))
    assert fine < 1e-6
    assert 13 < coarse / fine < 19


def test_lorenz96_starts_in_its_climate():
    u = xda.Lorenz96().initial_state(1000).u  # enough for a sampling error of 0.01
    assert float(u.mean()) == pytest.approx(2.3, abs=0.15)
    assert float(u.std()) == pytest.approx(3.6, abs=0.15)


@pytest.mark.parametrize("size", [20, 21])
@pytest.mark.parametrize("speed", [1.0, -0.37])
def test_advection_is_exact(size, speed):
    def wave(x):
        return np.sin(2 * np.pi * x / size) + np.cos(14 * np.pi * x / size + 1)

    model = xda.Advection(size=size, speed=speed)
    state = model.initial_state()
    moved = model.forecast(state.assign(u=wave(state.x)), 2, 35)
    np.testing.assert_allclose(moved.u, wave(state.x - 33 * speed), atol=1e-12)


def test_advection_starts_with_the_stated_covariance():
    u = xda.Advection(length=4).initial_state(400).u.values
    for lag in (0, 2, 4, 10):
        expected = np.exp(-((lag / 4) ** 2))
        assert (u * np.roll(u, lag, 1)).mean() == pytest.approx(expected, abs=0.05)


def laplacian(psi):
    return sum(np.roll(psi, step, axis) for step in (1, -1) for axis in (-1, -2)) - 4 * psi


def vorticity(psi):
    return laplacian(psi) + 0.5 * (psi[::-1] - psi)


@pytest.fixture(scope="module")
def eddies():
    return xda.QuasiGeostrophic().initial_state()


def test_unforced_qg_conserves_energy_and_enstrophy(eddies):
    model = xda.QuasiGeostrophic(shear=0, beta=0, drag=0, viscosity=0, dt=0.01)
    old, new = eddies.psi.values, model.forecast(eddies, 0, 3).psi.values
    assert (new - old).std() > 0.2 * old.std()
    assert (new * vorticity(new)).sum() == pytest.approx((old * vorticity(old)).sum(), rel=1e-7)
    enstrophy = [(vorticity(psi) ** 2).sum((1, 2)) for psi in (old, new)]
    np.testing.assert_allclose(*enstrophy, rtol=1e-7)


def test_qg_advects_vorticity_with_the_flow(eddies):
    """For psi = cos(kx) + cos(my), dq/dt = -J(psi, q) = km (m² - k²) sin(kx) sin(my)."""
    k, m = 2 * np.pi / 32, 4 * np.pi / 32
    psi = 0 * eddies.psi + np.cos(k * eddies.x) + np.cos(m * eddies.y)
    model = xda.QuasiGeostrophic(shear=0, beta=0, drag=0, viscosity=0, dt=1e-3)
    rate = vorticity((model.forecast(psi, 0, 1e-3) - psi).values)[0] / 1e-3
    exact = k * m * (m**2 - k**2) * np.sin(m * eddies.y) * np.sin(k * eddies.x)
    np.testing.assert_allclose(rate, exact, atol=0.06 * float(exact.max()))


def test_qg_wave_grows_and_travels_as_linear_theory_says(eddies):
    model, k, m = xda.QuasiGeostrophic(), 6 * np.pi / 32, 2 * np.pi / 32
    along, squared = np.sin(k), 4 - 2 * np.cos(k) - 2 * np.cos(m)  # as differences see them
    to_q = np.array([[-squared - 0.5, 0.5], [0.5, -squared - 0.5]])
    flow = np.diag([0.5, -0.5]) * model.shear
    slope = -1j * along * (flow @ to_q + model.beta * np.eye(2) + flow)
    slope += np.diag([0, model.drag * squared]) - model.viscosity * squared**2 * to_q
    rates, modes = np.linalg.eig(np.linalg.solve(to_q, slope))
    rate, mode = rates[rates.real.argmax()], modes[:, rates.real.argmax()]
    wave = mode[:, None, None] * np.exp(1j * (m * eddies.y + k * eddies.x).values)
    grown = model.forecast(eddies.copy(data={"psi": wave.real}), 0, 10).psi
    assert rate.real > 0.03
    np.testing.assert_allclose(grown, (wave * np.exp(10 * rate)).real, atol=1e-5)


def test_qg_is_steady_and_chaotic_and_cascades_to_large_scales():
    model = xda.QuasiGeostrophic()
    psi = xda.truth_run(model, model.initial_state(2, spread=1e-4), np.arange(0, 301, 5)).psi
    assert 0.7 < psi[:30].std() / psi[30:].std() < 1.4
    assert psi[-10:].diff("member").std() > 0.5 * psi.std()
    wavenumber = np.hypot(*np.meshgrid(*2 * [np.fft.fftfreq(32, 1 / 32)]))
    energy = (abs(np.fft.fft2(psi.mean("layer"))) ** 2).mean((0, 1)) * wavenumber**2
    spectrum = np.bincount(wavenumber.round().astype(int).ravel(), energy.ravel())
    assert spectrum.argmax() < 3  # the shear feeds wavenumbers 3 and 4
