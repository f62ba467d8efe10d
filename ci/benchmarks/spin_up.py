"""Cycles of spin-up that running in place saves, from a cold start on the quasi-geostrophic model.

The members are independent of the truth. A run has spun up at the first cycle after which its RMSE
stays below the observations' error. With --half, only half of a Lorenz-96 ring starts cold.
"""

import argparse
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

import xda
from xda.experiments.setups import QUASI_GEOSTROPHIC

MEMBERS = 16
FILTER = xda.LETKF(
    localization=xda.GaspariCohn(12), inflation=xda.MultiplicativeInflation(1.04, when="posterior")
)
METHODS = {
    "LETKF": FILTER,
    "running in place": xda.RunningInPlace(FILTER),
    "with noise": xda.RunningInPlace(FILTER, noise=xda.RandomField(0.3, 3)),  # tuned on seed 11
}


def spin_up(experiment, method, seed, truth, obs):
    """The cycle at which it has spun up, or None; the forecasts until then; the final RMSE."""
    initial, name = experiment.initial(MEMBERS, seed), experiment.model.variable
    run = xda.cycle(initial, experiment.model, obs, method, times=truth.time.values)
    error = run["posterior"][name].sel(statistic="mean") - truth[name]
    rmse = np.sqrt((error**2).mean([dim for dim in error.dims if dim != "time"])).values
    cycle = np.flatnonzero(~(rmse < experiment.error)).max(initial=-1) + 2
    forecasts = run["cycles"].get("forecasts", np.ones(len(rmse)))
    return cycle if cycle <= len(rmse) else None, int(forecasts[:cycle].sum()), rmse[-10:].mean()


def half_cold(seeds):
    """The RMSE of the first three analyses, in the middle of each half of 200 variables."""
    model, times = xda.Lorenz96(size=200), 0.05 * np.arange(4)
    letkf = xda.LETKF(xda.GaspariCohn(14), xda.MultiplicativeInflation(1.04))
    methods = {
        "LETKF": letkf,
        "running in place": xda.RunningInPlace(letkf),
        "with `local=True`": xda.RunningInPlace(letkf, local=True),
    }
    print("| method | spun-up half | cold half |\n|---|---|---|")
    for label, method in methods.items():
        scores = []
        for seed in seeds:
            truth = xda.truth_run(model, model.initial_state(seed=seed), times)
            obs = xda.synthetic_observations(truth, xda.grid_network(truth, error=1.0), seed=seed)
            warm, cold = (model.initial_state(10, seed=seed, spread=s) for s in (0.3, None))
            run = xda.cycle(warm.where(warm.x < 100, cold), model, obs, method, times=times)
            squares = (run["posterior"].u.sel(statistic="mean") - truth.u).values ** 2
            scores.append([squares[:, x + 25 : x + 75].mean() ** 0.5 for x in (0, 100)])
        print("| {} | {:.2f} | {:.2f} |".format(label, *np.mean(scores, axis=0)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3, 4, 5])
    parser.add_argument("--cycles", type=int, default=60)
    parser.add_argument("--half", action="store_true")
    given = parser.parse_args()
    if given.half:
        half_cold(given.seeds)
        return
    cold = replace(QUASI_GEOSTROPHIC, initial_spread=None, burn_in=0, cycles=given.cycles)
    print("| seed | method | cycles to spin up | forecasts until then | RMSE, last 10 cycles |")
    print("|---|---|---|---|---|")
    for seed in given.seeds:
        truth, obs = cold.simulate(seed)
        for label, method in METHODS.items():
            cycle, forecasts, rmse = spin_up(cold, method, seed, truth, obs)
            took = f"over {given.cycles}" if cycle is None else cycle
            print(f"| {seed} | {label} | {took} | {forecasts} | {rmse:.3f} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
