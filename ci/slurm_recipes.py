"""Run the Slurm recipes of docs/clusters.md with examples/mpi, and interrupt them in mid-forecast.

    ci/slurm.sh python ci/slurm_recipes.py [CASE ...]

Each case must end with the bits of an uninterrupted local run, and leave nothing running.
"""

import fcntl
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
import traceback
from collections import Counter, namedtuple
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import xarray as xr

import xda

ROOT = Path(__file__).resolve().parents[1]
PATIENCE = 600  # seconds; only a failure waits this long
HELD_WINDOW = "0.05"  # the start of the second

# The manual's sizes and names, and what stands for them here.
SCALED = {
    "cores=32": "cores=1",
    "processes=8": "processes=1",
    "job_cpu=32": "job_cpu=2",
    "jobs=4": "jobs=2",
    "--ntasks=8": "--ntasks=2",
    "--nthreads 4": "--nthreads 1",
    "--ntasks=64": "--ntasks=4",
    "concurrency = 4": "concurrency = 2",
    '"-n", "16"': '"-n", "2"',
    '"-n", "32"': '"-n", "2"',
    "--time=12:00:00": "--time=1",
    "ib0": "lo",
    "/scratch/me/": "",
}

# Each rank notes its start. In one window, all members but the first then wait for a lock.
GATE = f"""#!/bin/sh
echo "$1 $2 ${{PMI_RANK:-0}} $$ ${{SLURM_JOB_ID:--}} ${{SLURM_STEP_ID:--}}" >> "$3/starts"
if [ "$2" = {HELD_WINDOW} ] && [ "$1" != 0 ]; then flock --shared "$3/gate" true || exit; fi
folder=$3
shift 3
exec "$folder/lorenz96" "$@"
"""
Start = namedtuple("Start", "member window rank pid job step")

# What the manual's Python takes for granted.
PREAMBLE = """
import tomllib
import xda

with open("run.toml", "rb") as file:
    settings = tomllib.load(file)["model"]
del settings["name"]
model, method = xda.ExternalModel(**settings), xda.LETKF(xda.GaspariCohn(4))
prior, obs = xda.open_ensemble("initial/member_*.nc"), xda.open_observations("observations.csv")
times = [0.05 * cycle for cycle in range(4)]
"""


def recipe(words):
    """The manual's one block of code that has these words, scaled down."""
    page = (ROOT / "docs/clusters.md").read_text(encoding="utf-8")
    found = [code for code in re.findall(r"^```\w+\n(.*?)^```", page, re.M | re.S) if words in code]
    assert len(found) == 1, f"{len(found)} blocks of docs/clusters.md have {words!r}"
    code = found[0]
    for large, small in SCALED.items():
        code = code.replace(large, small)
    return code


def shell(command, folder=None):
    options = {"cwd": folder, "text": True, "timeout": PATIENCE}
    return subprocess.check_output(["bash", "-ec", command], **options).strip()


def wait_for(what, condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, f"Gave up waiting for {what}."
        time.sleep(0.25)
    return result


def inline(value):
    """A value as TOML."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {inline(item)}" for key, item in value.items()) + "}"
    return json.dumps(value)


class Case:
    """A copy of the example, with the manual's TOML added to its own, and its gate shut."""

    def __init__(self, folder, *tables):
        self.folder = shutil.copytree(folder.parent / "example", folder)
        self.driver = None
        settings = tomllib.loads((folder / "run.toml").read_text())
        model = settings["model"]
        del model["launcher"]
        model["command"][:1] = ["./gate.sh", "{member}", "{start}", str(folder)]
        for text in tables:
            for name, table in tomllib.loads(text).items():
                settings.setdefault(name, {}).update(table)
        self.ranks = 2 if "launcher" in model else 1
        self.write("run.toml", "".join(f"{k} = {inline(v)}\n" for k, v in settings.items()))
        self.write("gate.sh", GATE).chmod(0o755)
        self.write("starts", "")
        self.gate = (folder / "gate").open("w")
        fcntl.flock(self.gate, fcntl.LOCK_EX)

    def write(self, name, text):
        (self.folder / name).write_text(text)
        return self.folder / name

    def start(self, *command, **variables):
        with (self.folder / "driver.out").open("a") as log:
            options = {"cwd": self.folder, "env": os.environ | variables}
            self.driver = subprocess.Popen(command, stdout=log, stderr=log, **options)

    def starts(self):
        lines = (self.folder / "starts").read_text().split("\n")[:-1]
        return [Start(*line.split()) for line in lines]

    def waiting(self):
        """The ranks that have come to the gate, alive or not."""
        return [s for s in self.starts() if s.window == HELD_WINDOW and s.member != "0"]

    def overlapping(self):
        """Wait until all the ranks of two members are running at once, and return them."""

        def ranks():
            assert self.driver.poll() is None if self.driver else self.jobs(), "The driver ended."
            alive = [start for start in self.waiting() if psutil.pid_exists(int(start.pid))]
            return len(alive) == 2 * self.ranks and alive

        alive = wait_for("two members to run at once", ranks)
        assert len({start.member for start in alive}) == 2, alive
        return alive

    def jobs(self):
        rows = (row.split(" ", 1) for row in shell("squeue -h -o '%i %Z'").splitlines())
        return [job for job, folder in rows if folder == str(self.folder)]

    def processes(self):
        found = psutil.process_iter(["cwd"])
        return [p for p in found if Path(p.info["cwd"] or "/").is_relative_to(self.folder)]

    def finish(self):
        self.gate.close()
        assert self.driver is None or self.driver.wait(PATIENCE) == 0, "The driver failed."
        wait_for("the jobs to end", lambda: not self.jobs())
        wait_for("the processes to end", lambda: not self.processes())

    def check(self, interrupted=(), only=True):
        """The run must equal the local one, and have repeated `only` the interrupted members."""
        self.finish()
        run, local = (xda.open_run(f / "run.zarr") for f in (self.folder, self.folder / "../local"))
        assert run["cycles"].sizes["time"] == 3
        for group in ("prior", "posterior", "observations", "ensemble"):
            pair = (
                r[group].dataset.drop_vars("source_file", errors="ignore") for r in (run, local)
            )
            xr.testing.assert_equal(*pair)
        counts = Counter((s.member, s.window) for s in self.starts() if s.rank == "0")
        repeated = {forecast for forecast, count in counts.items() if count > 1}
        expected = {(s.member, s.window) for s in interrupted}
        assert repeated == expected if only else repeated >= expected, counts
        logs = "".join(log.read_text() for log in self.folder.glob("run.zarr/files/logs/**/*.log"))
        assert set(re.findall(r"steps on (\d+) ranks", logs)) == {str(self.ranks)}, logs


def wait_until_gone(ranks):
    wait_for("the ranks to end", lambda: not any(psutil.pid_exists(int(s.pid)) for s in ranks))


def job_state(job):
    return shell(f"squeue -h --states=all -j {job} -o %T")


def cancel_a_worker(case, script):
    case.start(sys.executable, case.write("driver.py", script))
    ranks = case.overlapping()
    lost = [start for start in ranks if start.job == ranks[0].job]
    assert len(lost) == case.ranks, ranks
    shell(f"scancel {lost[0].job}")
    wait_until_gone(lost)
    case.check(lost)


def jobqueue_python(folder):
    # A member that was wrongly held to have failed would be dropped, and change the result.
    case = Case(folder, 'model.on_failure = "drop"')
    cancel_a_worker(case, PREAMBLE + recipe('queue="compute"') + recipe("Client(cluster)"))


def jobqueue_toml_mpirun(folder):
    case = Case(folder, recipe('scheduler_file = "'), recipe('"mpirun"'))
    cancel_a_worker(case, recipe("job_cpu") + recipe("cluster.scheduler_address"))


def workers_in_allocation(folder):
    case = Case(folder, recipe('scheduler_file = "'))
    case.write("job.sh", recipe("dask worker"))
    job = shell("sbatch --parsable job.sh", folder)
    case.overlapping()
    case.check()
    assert job_state(job) == "COMPLETED"


def killed_driver(folder):
    """The allocation lives on, so it is for xda to end the steps."""
    case = Case(folder, recipe('"srun"'))
    job = shell("sbatch --parsable -n 4 --mem-per-cpu=2G --wrap 'sleep infinity'", folder)
    wait_for("the allocation", lambda: job_state(job) == "RUNNING")
    variables = {"SLURM_JOB_ID": job, "SLURM_MEM_PER_CPU": "2048"}
    case.start("xda", "run", "run.toml", **variables)
    lost = case.overlapping()
    case.driver.kill()
    case.driver.wait()
    wait_until_gone(lost)
    wait_for("the steps to end", lambda: shell(f"squeue -hs -j {job} -o %i") == f"{job}.batch")
    case.gate.close()
    case.start("xda", "run", "run.toml", **variables)
    case.driver.wait(PATIENCE)
    shell(f"scancel {job}")
    case.check(lost)


def submit_chain(folder):
    case = Case(folder, recipe('"srun"'))
    case.write("driver.sh", recipe("--job-name=driver"))
    shell(recipe("--dependency"), folder)
    return case, case.jobs()


def time_limit(case, chain):
    """The gate stays shut until a job has reached its limit with two members waiting there."""

    def timed_out():
        assert case.jobs(), "The chain has ended."
        jobs = Counter(start.job for start in case.waiting())
        return [job for job, ranks in jobs.items() if ranks == 4 and job_state(job) == "TIMEOUT"]

    job = wait_for("the time limit", timed_out)[0]
    lost = [start for start in case.waiting() if start.job == job]
    assert len({start.step for start in lost}) == 2, lost
    wait_until_gone(lost)
    case.finish()
    states = [job_state(job) for job in sorted(chain, key=int)]
    assert set(states) == {"TIMEOUT", "COMPLETED"}, states
    # On a busy machine other jobs reach their limit too, at any point.
    case.check(lost, only=states.count("TIMEOUT") == 1)


CASES = [jobqueue_python, jobqueue_toml_mpirun, workers_in_allocation, killed_driver]


def run_all(home, names):
    began, before = time.monotonic(), set(psutil.pids())

    def passed(name):
        print(f"{time.monotonic() - began:4.0f} s  passed: {name}", flush=True)

    stale = shutil.ignore_patterns("run.zarr", "initial")  # if the example has been run in place
    example = shutil.copytree(ROOT / "examples/mpi", home / "example", ignore=stale)
    shell(re.search(r"Build: +(.*)", (example / "lorenz96.c").read_text())[1], example)
    shell(f"'{sys.executable}' prepare.py", example)
    local = Case(home / "local")  # first, so that no job spends its minute on compiling kernels
    local.start("xda", "run", "run.toml")
    local.finish()
    passed("local")

    pool = ThreadPoolExecutor(1)  # the other cases run while this one waits for its limit
    if "time_limit" in names:
        limit = pool.submit(time_limit, *submit_chain(home / "time_limit"))
    for case in CASES:
        if case.__name__ in names:
            case(home / case.__name__)
            passed(case.__name__)
    if "time_limit" in names:
        limit.result()
        passed("time_limit")
    assert not shell("squeue -h; squeue -hs")
    wait_for("every process to end", lambda: set(psutil.pids()) <= before)


def main():
    known = [case.__name__ for case in (*CASES, time_limit)]
    if "xda-slurm." not in os.environ.get("SLURM_CONF", "") or set(sys.argv[1:]) - set(known):
        sys.exit(f"{__doc__}\nThe cases are {', '.join(known)}.")
    home = Path(tempfile.mkdtemp()).resolve()  # slurm.sh removes it
    os.environ["DASK_CONFIG"] = str(home / "dask")  # dask-jobqueue writes its defaults there
    try:
        run_all(home, sys.argv[1:] or known)
    except Exception:
        print(shell("squeue --states=all; ps -ef; tail -n 25 */*.out || true", home), flush=True)
        traceback.print_exc()
        os._exit(1)  # without waiting for the other thread


if __name__ == "__main__":
    main()
