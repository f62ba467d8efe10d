"""CPU time per cycle of the scoreboard's rows, beside DAPPER 1.7.1 in the same process.

Both assimilate the same observations of the same truth. Exits with 1 if xda is the slower in a row.
"""

import argparse
import importlib
import os
import sys
import time
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from xda.experiments.catalogue import find_rows
from xda.experiments.scores import run_trial
from xda.experiments.setups import LORENZ63_EVERY_25, LORENZ96

SEED = 1
# By experiment: DAPPER's module for it, then by row label DAPPER's class and its arguments.
# Those that have an ensemble get the row's members.
PEERS = {
    LORENZ96.name: (
        "Lorenz96.sakov2008",
        {
            "EnKF": ("EnKF", {"upd_a": "PertObs", "infl": 1.06}),
            "ETKF": ("EnKF", {"upd_a": "Sqrt", "infl": 1.02, "rot": True}),
            "DEnKF": ("EnKF", {"upd_a": "DEnKF", "infl": 1.01}),
            "EnSRF": ("EnKF", {"upd_a": "Serial", "infl": 1.02, "rot": True}),
            "EAKF": ("EnKF", {"upd_a": "Serial", "infl": 1.02, "rot": True}),
            "LETKF": ("LETKF", {"infl": 1.04, "rot": True, "loc_rad": 4}),
            "EKF": ("ExtKF", {"infl": 10}),
            "3D-Var": ("Var3D", {"xB": 0.02}),
        },
    ),
    LORENZ63_EVERY_25.name: (
        "Lorenz63.sakov2012",
        {
            "ETKF": ("EnKF", {"upd_a": "Sqrt", "infl": 1.02, "rot": True}),
            "EKF": ("ExtKF", {"infl": 180}),
        },
    ),
}


def run_xda(row, truth, obs):
    """The RMSE, and the CPU seconds of the whole run, set-up and scoring included."""
    began = time.process_time()
    score = run_trial(row, SEED, truth, obs)
    return score.rmse, time.process_time() - began


def run_dapper(row, truth, obs):
    os.environ.setdefault("MPLBACKEND", "agg")
    import dapper
    import dapper.da_methods
    import dapper.tools.progressbar
    from dapper.mods import GaussRV

    dapper.tools.progressbar.disable_progbar = True
    dapper.set_seed(SEED)
    experiment, states = row.experiment, truth.u.values
    module, methods = PEERS[experiment.name]
    setup = importlib.import_module(f"dapper.mods.{module}").HMM.copy()
    values = obs.value.values.reshape(len(states) - 1, -1)
    setup.tseq.BurnIn = 0
    setup.tseq.Ko = len(values) - 1
    setup.X0 = GaussRV(mu=states[0], C=experiment.initial_spread**2)
    name, arguments = methods[row.label]
    kind = getattr(dapper.da_methods, name)
    method = kind(**arguments, **({"N": row.members} if "N" in kind.__dataclass_fields__ else {}))
    # DAPPER wants the truth at every step, but only that at the analyses is scored here.
    every_step = np.repeat(states, setup.tseq.dko, axis=0)[: setup.tseq.K + 1]
    began = time.process_time()
    method.assimilate(setup, every_step, values, liveplots=False)
    seconds = time.process_time() - began
    return np.sqrt(((method.stats.mu.a - states[1:]) ** 2).mean(axis=1)).mean(), seconds


def compare(row, cycles, repeats):
    """Prints a line of the table, and returns how many times as fast xda is."""
    row = replace(row, experiment=replace(row.experiment, burn_in=0, cycles=cycles))
    row = replace(row, method=row.built_method())
    case = row.experiment.simulate(SEED)
    turns = [(run_xda(row, *case), run_dapper(row, *case)) for _ in range(repeats)]
    (error, seconds), (their_error, their_seconds) = np.min(turns, axis=0)
    print(
        f"| `{row.experiment.name}` | {row.label} | {1e3 * seconds / cycles:.2f} "
        f"| {1e3 * their_seconds / cycles:.2f} | {their_seconds / seconds:.2f} "
        f"| {error:.2f}, {their_error:.2f} |",
        flush=True,
    )
    return their_seconds / seconds


def main():
    rows = [row for name in PEERS for row in find_rows(name) if row.label in PEERS[name][1]]
    labels = sorted({row.label for row in rows})
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=labels, default=labels)
    parser.add_argument("--cycles", type=int, default=200)
    parser.add_argument("--repeats", type=int, default=3, help="the best of these counts")
    given = parser.parse_args()
    print("| experiment | row | xda, ms | DAPPER, ms | times as fast | RMSE: xda, DAPPER |")
    print("|---" * 6 + "|")
    with threadpool_limits(1):
        ratios = [compare(r, given.cycles, given.repeats) for r in rows if r.label in given.rows]
    return 0 if min(ratios) >= 1 else 1


if __name__ == "__main__":
    sys.exit(main())
