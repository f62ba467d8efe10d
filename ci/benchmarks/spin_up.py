"""Cycles of spin-up that running in place saves, from a cold start on the quasi-geostrophic model.

The members are independent of the truth. A run has spun up at the first cycle after which its RMSE
stays below the observations' error.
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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3, 4, 5])
    parser.add_argument("--cycles", type=int, default=60)
    given = parser.parse_args()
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
