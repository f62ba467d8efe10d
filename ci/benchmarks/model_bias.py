"""How well errors planted in Lorenz-96 are recovered, for docs/model-bias.md."""

import argparse

import numpy as np

import xda
from xda.experiments.families.model_bias import recovery

SEEDS = (1, 2, 3, 4, 5)


def offline():
    print("| training forecasts | mean | diurnal | state-dependent |\n|---|---|---|---|")
    for count in (500, 2000, 8000):
        errors = 100 * np.array([list(recovery(seed, count).values()) for seed in SEEDS])
        cells = [f"{part.mean():.1f} ± {part.std(ddof=1):.1f}%" for part in errors.T]
        print(f"| {count} | {' | '.join(cells)} |")


def online_scores(seed, inflation, std):
    """Late in a run: the state's RMSE and, with a `std`, the bias's RMSE and spread."""
    right, times = xda.Lorenz96(), 0.05 * np.arange(501)
    truth = xda.truth_run(right, right.initial_state(seed=seed), times)
    obs = xda.synthetic_observations(truth, xda.grid_network(truth, error=1.0), seed=seed)
    planted = 2 + 2 * np.sin(truth.x * np.pi / 10)
    model = xda.FunctionModel(lambda x, t0, t1: right.forecast(x, t0, t1) + planted * (t1 - t0))
    model = model if std is None else xda.BiasEstimated(model, std)
    initial = xda.perturb(truth.isel(time=0, drop=True), xda.RandomField(1), members=20, seed=seed)
    run = xda.cycle(initial, model, obs, xda.LETKF(xda.GaspariCohn(14), inflation), times=times)
    late = run["posterior"].to_dataset().isel(time=slice(250, None))
    parts = [late.u.sel(statistic="mean") - truth.u]
    if std is not None:
        parts += [late.u_bias.sel(statistic="mean") - planted, late.u_bias.sel(statistic="spread")]
    return [float((part**2).mean() ** 0.5) for part in parts]


def online():
    print("| model | inflation | RMSE | RMSE of the bias | its spread |\n|---|---|---|---|---|")
    factor = xda.MultiplicativeInflation
    cases = [(None, factor(1.25)), (3.0, None), (3.0, factor(1.04)), (3.0, xda.RTPS(0.5))]
    for std, inflation in cases:
        scores = np.array([online_scores(seed, inflation, std) for seed in SEEDS[:3]])
        cells = [f"{part.mean():.2f} ± {part.std(ddof=1):.2f}" for part in scores.T]
        model = "as it is" if std is None else f"`BiasEstimated(model, {std:g})`"
        print(f"| {' | '.join([model, f'`{inflation}`', *cells, '', ''][:5])} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--online", action="store_true", help="BiasEstimated, not fit_model_bias")
    online() if parser.parse_args().online else offline()
