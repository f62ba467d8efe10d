"""Weak against strong coupling on the two-scale Lorenz-96 model, with one component observed.

Prints the RMSE of each component's posterior mean, as the mean and range over seeds.
"""

import argparse

import numpy as np
from threadpoolctl import threadpool_limits

import xda

MODEL = xda.TwoScaleLorenz96(size=12)
MEMBERS, WINDOW, BURN_IN = 20, 0.025, 50
ERRORS = {"slow": 0.5, "fast": 0.05}


def letkf(cutoff, factor):
    inflation = xda.MultiplicativeInflation(factor, when="posterior")
    return xda.LETKF(localization=xda.GaspariCohn(cutoff), inflation=inflation)


# By what is observed: the filter of each component.
FILTERS = {
    "fast": {"slow": letkf(1.5, 1.05), "fast": letkf(1.0, 1.1)},
    "slow": {"slow": letkf(6.0, 1.02), "fast": letkf(1.0, 1.0)},
}


def simulate(seed, cycles):
    times = np.arange(cycles + 1) * WINDOW
    truth = xda.truth_run(MODEL, MODEL.initial_state(seed=seed), times)
    return truth, MODEL.initial_state(MEMBERS, seed=seed)


def scores(truth, initial, observed, method, seed):
    network = xda.grid_network(truth[observed], error=ERRORS[observed])
    obs = xda.synthetic_observations(truth[observed], network, seed=seed)
    obs["quantity"] = "obs", np.full(obs.sizes["obs"], f"{observed}/u")
    run = xda.cycle(initial, MODEL, obs, method, times=truth["slow"].time.values)
    errors = (run["posterior"][n].u.sel(statistic="mean") - truth[n].u for n in ERRORS)
    return [float(np.sqrt((error**2).mean("x"))[BURN_IN:].mean()) for error in errors]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3, 4])
    parser.add_argument("--cycles", type=int, default=250)
    given = parser.parse_args()
    cases = {seed: simulate(seed, given.cycles) for seed in given.seeds}
    print("| observed | coupling | slow RMSE | fast RMSE |\n|---|---|---|---|")
    for observed, filters in FILTERS.items():
        for label, strong in (("weak", False), ("strong", True)):
            method = xda.Coupled(filters, strong=strong)
            found = np.array([scores(*case, observed, method, s) for s, case in cases.items()])
            cells = [f"{e.mean():.3f} ({e.min():.3f} to {e.max():.3f})" for e in found.T]
            print(f"| {observed} | {label} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
