"""The long run of the laws: every check on every exported method, seed after seed.

    python ci/laws.py                               # one seed
    python ci/laws.py --seeds 100 --minutes 30      # until either runs out
    python ci/laws.py --laws order --methods EnKF   # a part

It prints each distinct failure with the command that repeats it, and exits 1 if there is any.
"""

import argparse
import hashlib
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from functools import partial

from xda.engine.method import Method
from xda.kernels.random import generator
from xda.testing.laws import runner
from xda.testing.laws.catalogue import build, exported
from xda.testing.laws.checks import CHECKS, LAWS
from xda.testing.laws.results import solve

METHODS = exported(Method)


def one_case(given, job):
    """The kinds of its attempts, and its failure or None."""
    seed, check, name = job
    case = runner.drawn(METHODS[name], check, seed, given.options)
    outcomes = list(runner.attempts(case, given.options is None, given.known_faults))
    failure = (
        runner.reduced(outcomes[-1], given.known_faults) if outcomes[-1].kind == "failed" else None
    )
    return job, [outcome.kind for outcome in outcomes], failure


def print_digests(given):
    """Of all the bits of one drawn case for each method and seed."""
    for name in given.methods:
        for seed in range(given.seed, given.seed + min(given.seeds, 3)):
            *_, last = runner.attempts(runner.drawn(METHODS[name], "reorder_variables", seed))
            problem = last.case.problem()
            figures = solve(build(METHODS[name], problem), problem).figures
            bits = b"".join(figures[key].values.tobytes() for key in sorted(figures))
            print(name, seed, hashlib.sha256(bits).hexdigest())


def cache_failures(given):
    """The process that compiles the kernels must get the same bits as one that loads them."""
    command = [sys.executable, __file__, "--digests", "--methods", *given.methods]
    command += ["--seed", str(given.seed), "--seeds", str(given.seeds)]
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": folder}
        empty, filled = (
            subprocess.check_output(command, env=environment, text=True).splitlines()
            for _ in range(2)
        )
    differing = [line.split() for line in empty if line not in filled]
    for name, seed, _ in differing:
        print(f"{name} breaks the law 'cache': its bits depend on the compile cache.")
        print(f"  python ci/laws.py --laws cache --methods {name} --seed {seed}\n")
    print(f"cache: {len(empty) - len(differing)} of {len(empty)} results have the same bits.")
    return len(differing)


def law_failures(given, checks):
    pairs = [(check, name) for check in checks for name in given.methods]
    seeds = range(given.seed, given.seed + given.seeds)
    # Shuffled, so that a run which is cut short has still met every law and method.
    jobs = [(s, *pairs[i]) for s in seeds for i in generator(s, "jobs").permutation(len(pairs))]
    deadline, seen, tally = time.monotonic() + 60 * given.minutes, set(), defaultdict(Counter)
    with multiprocessing.get_context("spawn").Pool(given.jobs) as pool:
        for (seed, check, name), kinds, failure in pool.imap_unordered(
            partial(one_case, given), jobs
        ):
            tally[CHECKS[check].law, name].update(kinds)
            if failure and (key := (check, name, failure.case.options)) not in seen:
                seen.add(key)
                options = " ".join(["--options", *sorted(failure.case.options)])
                print(str(failure).rpartition("\n")[0])
                print(f"  python ci/laws.py --laws {check} --methods {name} --seed {seed} {options}"
                      + " --known-faults" * given.known_faults + "\n", flush=True)  # fmt: skip
            if time.monotonic() > deadline:
                break
    for law in LAWS:
        if total := sum((kinds for (own, _), kinds in tally.items() if own == law), Counter()):
            spared = sorted(n for (own, n), k in tally.items() if own == law and not k["passed"])
            print(f"{law}: " + ", ".join(f"{number} {kind}" for kind, number in total.most_common())
                  + (f"; none passed for {', '.join(spared)}" if spared else ""))  # fmt: skip
    return len(seen)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--laws", nargs="+", default=[*LAWS, "cache"], help="laws or single checks")
    add("--methods", nargs="+", default=list(METHODS), choices=METHODS, metavar="NAME")
    add("--seed", type=int, default=0, help="the first")
    add("--seeds", type=int, default=1, help="how many")
    add("--minutes", type=float, default=float("inf"), help="stop after this long")
    add("--jobs", type=int, default=1, help="how many processes")
    add("--options", nargs="*", help="these, in place of random ones")
    add("--known-faults", action="store_true", help="also run what is known to fail")
    add("--digests", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.digests:
        return print_digests(given)
    failures = law_failures(given, runner.selected([law for law in given.laws if law != "cache"]))
    failures += cache_failures(given) if "cache" in given.laws else 0
    print(f"{failures} distinct failures.")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
