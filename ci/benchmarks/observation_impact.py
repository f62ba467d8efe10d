"""Whether impacts single out one faulty station among 40 on Lorenz-96. Exits with 1 if not.

With --relaxation, how the impacts' sum compares with the actual change under each inflation.
"""

import argparse
import itertools
import sys

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

import xda

ERROR, NOISY, BIASED, BURN_IN = 0.2, 10, 30, 50
NOISE, BIAS = 0.8, 0.5  # what the two stations really have; the filter is told ERROR of all
INFLATIONS = {
    "multiplicative, 1.05": xda.MultiplicativeInflation(1.05),
    **{f"{kind.__name__}, {a}": kind(a) for kind in (xda.RTPS, xda.RTPP) for a in (0.5, 0.7, 0.9)},
}


def mean_impacts(seed, cycles, lead, inflation=INFLATIONS["multiplicative, 1.05"]):
    """By station, in a run with both faults; and the run's cycles."""
    model, rng = xda.Lorenz96(), np.random.default_rng(seed)
    times = 0.05 * np.arange(cycles + 1)
    truth = xda.truth_run(model, model.initial_state(seed=seed), times)
    obs = xda.synthetic_observations(truth, xda.grid_network(truth, error=ERROR), seed=seed)
    noise = (obs.value - obs.truth) * xr.where(obs.x == NOISY, NOISE / ERROR, 1)
    obs["value"] = obs.truth + noise + BIAS * (obs.x == BIASED)
    spread = xr.DataArray(rng.normal(0, ERROR, (20, 40)), dims=("member", "x"))
    initial = truth.isel(time=0, drop=True) + spread
    letkf = xda.LETKF(xda.GaspariCohn(20), inflation)
    run = xda.cycle(initial, model, obs, xda.ObservationImpact(letkf, lead), times=times)
    found = xda.observations_with_impact(run).isel(obs=slice(40 * BURN_IN, None))
    return found.impact.groupby("x").mean().values, run["cycles"].isel(time=slice(BURN_IN, None))


def compare_inflations(seeds, cycles, lead):
    print("| inflation | estimate / actual | their correlation | sum / actual |\n|---|---|---|---|")
    for name, inflation in INFLATIONS.items():
        runs = [mean_impacts(seed, cycles, lead, inflation)[1] for seed in seeds]
        figures = [
            [float(run["estimated_change"].sum() / run["error_change"].sum()) for run in runs],
            [float(xr.corr(run["estimated_change"], run["error_change"])) for run in runs],
            [float(run["total_impact"].sum() / run["error_change"].sum()) for run in runs],
        ]
        cells = (f"{np.mean(each):.2f} ± {np.std(each, ddof=1):.2f}" for each in figures)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--cycles", type=int, default=1000)
    parser.add_argument("--leads", type=int, nargs="+", default=[10])
    parser.add_argument("--relaxation", action="store_true")
    given, sound = parser.parse_args(), True
    if given.relaxation:
        with threadpool_limits(1):
            return compare_inflations(given.seeds, given.cycles, given.leads[0])
    print(
        "| lead | seed | noisy | biased | worst other | mean of others | worst two | sum / actual |"
    )
    print("|---" * 8 + "|")
    for lead, seed in itertools.product(given.leads, given.seeds):
        with threadpool_limits(1):
            impact, cycles = mean_impacts(seed, given.cycles, lead)
        others, worst = np.delete(impact, [NOISY, BIASED]), np.argsort(-impact)[:2].tolist()
        sound &= set(worst) == {NOISY, BIASED}
        figures = 1000 * np.array([impact[NOISY], impact[BIASED], others.max(), others.mean()])
        ratio = float(cycles["total_impact"].mean() / cycles["error_change"].mean())
        cells = (lead, seed, *map("{:+.2f}".format, figures), str(worst)[1:-1], f"{ratio:.2f}")
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
    return 0 if sound else 1


if __name__ == "__main__":
    sys.exit(main())
