"""What was released keeps working. `ci/record_interface.py` records it; additions are free."""

import inspect
import json
import runpy
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xda

TESTS = Path(__file__).parent
RELEASED = json.loads((TESTS / "fixtures" / "released.json").read_text())
RECORDER = runpy.run_path(str(TESTS.parent / "ci" / "record_interface.py"))
# Released defaults that were wrong, and why.
CORRECTED = {
    "xda.OuterLoop": ("scale=1.0", "scale=None"),  # 1 gave far larger errors than 0.1
    # Biased however many particles there were.
    "xda.LocalPF": ("=0.5, mixing=0.3, passes=3", "=None, mixing=None, passes=40"),
    # The answer depended on the size of the state.
    "xda.UKF": ("alpha=1.0, beta=2.0, kappa=0.0", "alpha=None, beta=None, kappa=None"),
    # Too few to converge beside precise or dense observations.
    **dict.fromkeys(
        ("xda.Var3D", "xda.Var4D", "xda.EnVar"),
        ("=200, tolerance=1e-06, outer_loops=10", "=None, tolerance=1e-06, outer_loops=None"),
    ),
}


def parameters(signature):
    return inspect.signature(eval(f"lambda {signature[1:-1]}: None", {"inf": np.inf})).parameters


def breaks(released, current):
    """Why a call that fits the released signature could now fail, or mean something else."""
    old, new = parameters(released), parameters(current)
    faults = []
    for position, (name, was) in enumerate(old.items()):
        if was.kind in (was.VAR_POSITIONAL, was.VAR_KEYWORD):
            if all(one.kind != was.kind for one in new.values()):
                faults.append(f"{was} is gone")
        elif name not in new:
            faults.append(f"{name} is gone")
        elif new[name].kind not in (was.kind, was.POSITIONAL_OR_KEYWORD):
            faults.append(f"{name} is now {new[name].kind.description}")
        elif was.kind != was.KEYWORD_ONLY and list(new).index(name) != position:
            faults.append(f"{name} has moved")
        elif was.default is not was.empty and new[name].default != was.default:
            faults.append(f"{name} has lost its default")
    for name, one in new.items():
        is_variadic = one.kind in (one.VAR_POSITIONAL, one.VAR_KEYWORD)
        if name not in old and one.default is one.empty and not is_variadic:
            faults.append(f"{name} is new and required")
    return faults


@pytest.mark.parametrize(
    ("current", "fault"),
    [
        ("(a, b=1, *, c=2, **more)", None),
        ("(a=0, b=1, d=None, *, e=3, c=2, **rest)", None),
        ("(a, b=1, c=2, **more)", None),
        ("(a, b=1, **more)", "c is gone"),
        ("(a, b=1, *, c=2)", "**more is gone"),
        ("(a, *, b=1, c=2, **more)", "b is now keyword-only"),
        ("(a, d=0, b=1, *, c=2, **more)", "b has moved"),
        ("(a, b=3, *, c=2, **more)", "b has lost its default"),
        ("(a, b, *, c=2, **more)", "b has lost its default"),
        ("(a, b=1, *, c=2, d, **more)", "d is new and required"),
    ],
)
def test_only_additions_pass_the_comparison(current, fault):
    assert breaks("(a, b=1, *, c=2, **more)", current) == ([fault] if fault else [])


def test_names_and_arguments():
    current, faults = RECORDER["python_names"](None), {}
    for name, released in RELEASED["python"].items():
        if name in CORRECTED:
            assert CORRECTED[name][0] in released
            released = released.replace(*CORRECTED[name])
        if name not in current or (released and not current[name]):
            faults[name] = "is gone"
        elif released and (found := breaks(released, current[name])):
            faults[name] = found
    assert not faults


def test_status_codes():
    assert RELEASED["status"].items() <= {one.name: one.value for one in xda.Status}.items()


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_arguments_and_flags_of_commands(command):
    released, current = RELEASED["commands"][command], RECORDER["commands"]()[command]
    count = len(released["arguments"])
    assert current["arguments"][:count] == released["arguments"]
    assert released["flags"].items() <= current["flags"].items()
    added = [kind for flag, kind in current["flags"].items() if flag not in released["flags"]]
    assert not [one for one in added + current["arguments"][count:] if one.endswith("required")]


def test_toml_tables_and_keys():
    current = RECORDER["toml_keys"]()
    gone = {table: set(keys) - set(current[table]) for table, keys in RELEASED["toml"].items()}
    assert not any(gone.values()), gone


@pytest.mark.parametrize(
    "statement",
    [
        "from {module} import {name} as found",
        "import {module}; found = {module}.{name}",
        # Packages become attributes once a public name has imported them.
        "import xda; xda.LETKF, xda.cycle, xda.write_restarts; found = {module}.{name}",
    ],
)
@pytest.mark.end_to_end
def test_import_paths_in_a_fresh_process(statement):
    lines = ["import sys"]
    for path in RECORDER["PATHS"]:
        module, _, name = path.rpartition(".")
        lines += [statement.format(module=module, name=name), f"assert found.__name__ == {name!r}"]
        # One path must not work only because another was imported first.
        lines += ["for one in [m for m in sys.modules if m[:3] == 'xda']: del sys.modules[one]"]
    subprocess.run([sys.executable, "-c", "\n".join(lines)], check=True)


def test_a_weight_function_written_as_the_manual_showed():
    from xda.kernels.etkf import etkf_weights
    from xda.methods.transform import TransformMethod

    from xda.covariance.localization import Taper

    @dataclass(frozen=True)
    class MeanOnly(TransformMethod):
        localization: Taper | None = None

        def weigh(self, s, d, taper):
            members = s.shape[1]
            shift = etkf_weights(s, d, taper).mean(axis=2, keepdims=True) - 1 / members
            return np.eye(members) + shift

    prior = xda.Lorenz96().initial_state(members=8, spread=1.0)
    obs = xda.observations(quantity="u", value=3.0, error=1.0, x=5)
    ours, letkf = (
        xda.analyze(prior, obs, m(xda.GaspariCohn(6))).posterior.u for m in (MeanOnly, xda.LETKF)
    )
    assert not np.allclose(ours, prior.u)
    assert np.allclose(ours.mean("member"), letkf.mean("member"))
    assert np.allclose(ours.std("member"), prior.u.std("member"))


def test_the_built_in_models_run_as_programs(tmp_path):
    model = xda.Lorenz96(forcing=7.0)
    state = model.initial_state()
    state.to_netcdf(tmp_path / "in.nc")
    command = ["-m", "xda.models", "Lorenz96", "in.nc", "out.nc", "0", "0.1", "--forcing", "7"]
    subprocess.run([sys.executable, *command], cwd=tmp_path, check=True)
    written = xr.load_dataset(tmp_path / "out.nc")
    np.testing.assert_allclose(written.u.squeeze(), model.forecast(state, 0, 0.1).u.squeeze())
