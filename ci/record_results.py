"""Record what every method and built-in model gives on a few small cases, or compare with that.

    python ci/record_results.py before.npz                   # record
    python ci/record_results.py before.npz --compare         # the same bits?
    python ci/record_results.py before.npz --compare 1e-10   # the same to rounding?

`.ci/run` records with an empty compile cache, and compares with the cache that this leaves.
"""

import argparse
import sys
import warnings

import numpy as np
import xarray as xr

import xda
from xda.cli.build import settings_classes
from xda.engine.method import Method

TIMES = np.arange(5) * 0.1


def ensemble_filters(taper):
    inflation = [xda.MultiplicativeInflation(1.05), xda.RTPS(0.5)]
    return {
        "ETKF": xda.ETKF(inflation, rotate=True, weights=True),
        "LETKF": xda.LETKF(taper, inflation, weights=True),
        "LETKF svd": xda.LETKF(taper, xda.RTPP(0.3), svd=True, rotate=True),
        "LETKF stride": xda.LETKF(taper, stride=2),
        "LETKF adaptive": xda.LETKF(taper, [xda.AdaptiveInflation(), xda.AdditiveInflation(0.1)]),
        "EnKF": xda.EnKF(taper, inflation),
        "EnKF covariance": xda.EnKF(taper, localize="covariance"),
        "DEnKF": xda.DEnKF(taper),
        "EnSRF": xda.EnSRF(),
        "EAKF": xda.EAKF(taper, inflation),
    }


def analysing_methods(taper, length, static):
    b = xda.SpatialCovariance(1.0, length)
    letkf = xda.LETKF(taper, xda.MultiplicativeInflation(1.05))
    return ensemble_filters(taper) | {
        "EnOI": xda.EnOI(static, 0.5, taper),
        "OI": xda.OI(b),
        "OI local": xda.OI(b, taper),
        "EKF": xda.EKF(model_error=0.01),
        "UKF": xda.UKF(model_error=0.01, form="augmented"),
        "CDKF": xda.CDKF(rank=6, localization=taper),
        "Var3D": xda.Var3D(b),
        "EnVar": xda.EnVar(b, method=xda.LETKF(getattr(taper, "horizontal", taper))),
        "HybridGain": xda.HybridGain(xda.Var3D(b), letkf),
        "ParticleFilter": xda.ParticleFilter(residual_limit=1.0),
        "EnKPF": xda.EnKPF(),
        "LocalPF": xda.LocalPF(taper),
        "LocalPF global": xda.LocalPF(),
        "EWPF": xda.EWPF(0.1),
        "WEnKF": xda.WEnKF(0.1),
        "ImplicitPF": xda.ImplicitPF(0.1),
    }


def cycling_methods(taper, length):
    b = xda.SpatialCovariance(1.0, length)
    letkf = xda.LETKF(taper, xda.MultiplicativeInflation(1.05), rotate=True)
    return {
        "Smoother": xda.Smoother(letkf, lag=2),
        "RunningInPlace": xda.RunningInPlace(letkf, noise=0.05, iterations=2, significance=1),
        "RunningInPlace local": xda.RunningInPlace(letkf, iterations=2, significance=1, local=True),
        "OuterLoop of the mean": xda.OuterLoop(letkf, rerun="mean"),
        "OuterLoop": xda.OuterLoop(letkf, scale=0.5),
        "IAU": xda.IAU(letkf),
        "IAU of Var3D": xda.IAU(xda.Var3D(b)),
        "IAU of Smoother": xda.IAU(xda.Smoother(letkf)),
        "ObservationImpact": xda.ObservationImpact(letkf, lead=1),
        "Var4D": xda.Var4D(b, lag=2),
        "Var4D weak": xda.Var4D(b, xda.SpatialCovariance(0.1, length)),
        "HybridGain of Var4D": xda.HybridGain(xda.Var4D(b), letkf),
        "EWPF in steps": xda.EWPF(0.1, every=0.05),
        "free": None,
    }


def ocean(seed, members=12):
    """Two variables on a small globe with an island, one of them on levels."""
    rng = np.random.default_rng(seed)
    coords = {"depth": [0.0, 50, 200], "lat": np.arange(-60.0, 61, 30), "lon": np.arange(8) * 45.0}
    temp = rng.normal(10, 1, (members, *map(len, coords.values())))
    temp[:, :, 2, 3] = np.nan
    fields = {
        "temp": (("member", *coords), temp),
        "ssh": (("member", "lat", "lon"), temp[:, 1] / 9),
    }
    return xr.Dataset(fields, coords)


def on_the_globe():
    rng, prior = np.random.default_rng(0), ocean(1)
    obs = xda.observations(
        quantity="temp",
        value=rng.normal(10, 1.5, 30),
        error=rng.uniform(0.5, 2, 30),
        lon=rng.uniform(0, 360, 30),
        lat=rng.uniform(-65, 65, 30),
        depth=rng.uniform(0, 200, 30),
    )
    taper = xda.Localization(xda.GaspariCohn("9000 km"), xda.GaspariCohn("300 m"))
    options = {"background_check": 1.2, "bounds": {"temp": (8.5, None)}, "log": ["ssh"]}
    correlated = {"error_correlation": xda.ErrorCorrelation(length="50 m", along="depth")}
    for name, method in analysing_methods(taper, "3000 km", ocean(2)).items():
        yield name, method, (prior, obs), {}
        for label, state, given in (
            ("lazy", prior.chunk(lon=4), options),
            ("correlated", prior, correlated),
        ):
            accepted = {key: v for key, v in given.items() if key not in method.unsupported}
            yield f"{name}, {label}", method, (state, obs), accepted


def twin(model):
    truth = xda.truth_run(model, model.initial_state(), np.arange(9) * 0.05)
    obs = xda.synthetic_observations(truth, xda.grid_network(truth, error=1.0), seed=0)
    return model.initial_state(members=10, spread=1.0), model, obs


def on_a_ring():
    taper, case = xda.GaspariCohn(5), twin(xda.Lorenz96(size=12))
    methods = analysing_methods(taper, 2.0, case[0]) | cycling_methods(taper, 2.0)
    through_the_window = twin(xda.Lorenz96(size=12, output_every=0.05))
    for name, method in methods.items():
        yield name, method, case, {}
        yield f"{name}, 4D", method, through_the_window, {}
    yield "KF", xda.KF(model_error=0.01), twin(xda.Advection(size=12, dt=0.05)), {}
    noisy = xda.AdditiveNoise(case[1], xda.RandomField(0.2, 2.0))
    yield "IAU, noise", methods["IAU"], (case[0], noisy, case[2]), {}
    lazy = case[0].chunk(x=6), *case[1:]
    for name in ("LETKF adaptive", "Smoother", "RunningInPlace", "ParticleFilter"):
        yield f"{name}, lazy", methods[name], lazy, {}


def coupled():
    model, rng = xda.TwoScaleLorenz96(size=6, ratio=4), np.random.default_rng(0)
    obs = xda.observations(
        quantity=["slow/u", "fast/u"] * 12,
        value=rng.normal(size=24) * np.tile([3, 0.3], 12),
        error=np.tile([3, 0.3], 12),
        x=rng.uniform(0, 6, 24),
        time=np.repeat(TIMES[1:], 6),
    )
    initial, taper = model.initial_state(members=10), xda.GaspariCohn(3)
    letkf = xda.LETKF(taper, xda.MultiplicativeInflation(1.05), weights=True)
    var3d = xda.Var3D(xda.SpatialCovariance(1.0, 1.0))
    for name, method in {
        "weak": xda.LETKF(taper, xda.AdaptiveInflation()),
        "strong": xda.Coupled({"slow": letkf, "fast": xda.EnKF(taper)}, strong=True),
        "one way": xda.Coupled({"slow": xda.EAKF(taper), "fast": var3d}, {"fast": ["slow"]}),
        "one idle": xda.Coupled({"slow": letkf, "fast": None}, strong=True),
    }.items():
        yield f"{name}, once", method, (initial, obs), {"background_check": 1.0}
        yield name, method, (initial, model, obs), {}


def results():
    """Datasets by name."""
    covered = set()
    for cases in (on_the_globe, on_a_ring, coupled):
        for name, method, arguments, options in cases():
            covered.add(type(method))
            if len(arguments) == 3:
                run = xda.cycle(*arguments, method, times=TIMES, ensembles=True, **options)
                parts = run.to_dict()
            else:
                done = xda.analyze(*arguments, method, **options).compute()
                is_tree = isinstance(done.posterior, xr.DataTree)
                parts = done.posterior.to_dict() if is_tree else {"posterior": done.posterior}
                parts |= {"obs": done.observations, "counts": done.counts, **done.extras}
                parts["diagnostics"] = xr.Dataset(done.diagnostics)
            for part, dataset in parts.items():
                yield f"{cases.__name__}: {name}: {part}", dataset
    for kind in set(settings_classes(Method).values()) - covered:
        sys.exit(f"{kind.__name__} has no case here.")
    for kind in (xda.Lorenz63, xda.Lorenz96, xda.QuasiGeostrophic, xda.Advection):
        yield kind.__name__, kind().initial_state(members=2)
    field = xda.RandomField(1.0, "3000 km")
    yield "perturb", xda.perturb(ocean(1).isel(member=0), field, members=3)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("record")
    parser.add_argument("--compare", nargs="?", type=float, const=0.0, metavar="TOLERANCE")
    given = parser.parse_args()
    warnings.simplefilter("ignore", xda.XdaWarning)  # so few particles collapse
    now = {
        f"{name}: {key} {variable.dims}": variable.values
        for name, dataset in results()
        for key, variable in dataset.variables.items()
        if variable.dtype.kind in "fiub"
    }
    if given.compare is None:
        np.savez(given.record, **now)
        print(f"Recorded {len(now):,} arrays.")
        return 0
    with np.load(given.record) as before:
        differing = sorted(now.keys() ^ before.keys()) + [
            name
            for name in sorted(now.keys() & before.keys())
            if now[name].shape != before[name].shape
            or not np.allclose(now[name], before[name], given.compare, given.compare, True)
        ]
    print(*differing[:40], f"{len(differing):,} of {len(now):,} arrays differ.", sep="\n")
    return int(bool(differing))


if __name__ == "__main__":
    sys.exit(main())
