import shutil
import subprocess
import sys

import numpy as np
import pytest

import xda
from tests.builders import letkf, single
from tests.waiting import PATIENCE
from xda.errors import FileError

eccodes = pytest.importorskip("eccodes")


def write(path, numbers, kinds=(("t", "isobaricInhPa", 500),)):
    with path.open("wb") as file:
        for number in numbers:
            for name, kind, level in kinds:
                message = eccodes.codes_grib_new_from_samples("regular_ll_pl_grib2")
                keys = {"productDefinitionTemplateNumber": 1, "number": number}
                keys |= {"dataType": "pf" if number else "cf"}
                keys |= {"typeOfLevel": kind, "level": level, "shortName": name}
                eccodes.codes_set_key_vals(message, keys)
                count = eccodes.codes_get_size(message, "values")
                eccodes.codes_set_values(message, np.full(count, 250.0 + number))
                eccodes.codes_write(message, file)
                eccodes.codes_release(message)
    return path


@pytest.mark.parametrize("groups", [[[0, 1, 5]], [[0], [1], [5]], [[0], [1, 5]]])
def test_members_in_one_file_or_several(tmp_path, groups):
    paths = [write(tmp_path / f"m{index}", numbers) for index, numbers in enumerate(groups)]
    prior = xda.open_ensemble(paths, chunks={"latitude": 8})
    assert prior.member.values.tolist() == [0, 1, 5]
    assert prior.t.mean(["latitude", "longitude"]).values.tolist() == [250, 251, 255]
    assert sorted(tmp_path.iterdir()) == paths
    with pytest.raises(FileError, match="GRIB, which xda does not write"):
        xda.write_restarts(prior, tmp_path / "out")


def test_mixed_level_types_are_explained(tmp_path):
    kinds = [("t", "isobaricInhPa", 500), ("t", "hybrid", 3), ("q", "hybrid", 3)]
    path = write(tmp_path / "mixed.grib", [1, 2], kinds)
    with pytest.raises(FileError, match=r"isobaricInhPa: t; hybrid: q, t.*filter_by_keys"):
        xda.open_ensemble(path)
    with pytest.raises(FileError, match="hybrid: q, t"):
        xda.open_ensemble(path, filter_by_keys={"typeOfLevel": "surface"})
    assert set(xda.open_ensemble(path, filter_by_keys={"typeOfLevel": "hybrid"})) == {"q", "t"}


def test_a_truncated_file_is_refused(tmp_path):
    path = write(tmp_path / "cut.grib", [1, 2, 3])
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(FileError, match=r"cut\.grib is truncated"):
        xda.open_ensemble(path)


def test_threads_and_a_clean_exit(tmp_path):
    script = """
import sys, xda
from concurrent.futures import ThreadPoolExecutor
def mean(_): return float(xda.open_ensemble(sys.argv[1], chunks={"latitude": 8}).t.mean())
assert set(ThreadPoolExecutor(8).map(mean, range(16))) == {252}
"""
    path = write(tmp_path / "all.grib", [1, 2, 3])
    subprocess.run([sys.executable, "-c", script, path], check=True, timeout=PATIENCE)


@pytest.mark.parametrize(
    ("name", "variable"),
    [("era5-levels-members.grib", "t"), ("glosea4.nc", "surface_temperature")],
)
def test_one_observation_of_a_real_ensemble(sample_data, tmp_path, name, variable):
    prior = xda.open_ensemble(shutil.copy(sample_data / "ensemble" / name, tmp_path))
    assert len(list(tmp_path.iterdir())) == 1
    prior = prior.isel(time=-1)
    level = {"isobaricInhPa": 500} if variable == "t" else {}
    point = {"longitude": 30, "latitude": 45, **level}
    before = prior[variable].sel(point).values.astype(float)
    obs = single(
        variable, before.mean() + 1, 0.5, lon=30, lat=45, **({"pressure": 50000} if level else {})
    )
    posterior = xda.analyze(prior, obs, letkf("1000 km")).posterior
    increment = (posterior[variable] - prior[variable]).mean("member").compute()
    gain = before.var(ddof=1) / (before.var(ddof=1) + 0.25)
    assert increment.sel(point) == pytest.approx(gain, abs=1e-3)
    assert not increment.where(abs(increment.latitude - 45) > 10, 0).any()


def test_hybrid_levels_have_their_pressures_from_pv_and_lnsp(tmp_path):
    a, b, surface = np.array([0, 2e4, 1.5e4, 5e3, 0]), np.array([0, 0, 0.25, 0.75, 1]), 8e4
    edges = a + b * surface
    middles = (edges[1:] + edges[:-1]) / 2
    fields = [("t", n, np.log(middles[n - 1])) for n in (2, 3, 4)] + [("lnsp", 1, np.log(surface))]
    with (tmp_path / "levels.grib").open("wb") as file:
        for number in (1, 2):
            for name, level, value in fields:
                message = eccodes.codes_grib_new_from_samples("regular_ll_pl_grib2")
                keys = {"productDefinitionTemplateNumber": 1, "number": number, "PVPresent": 1}
                keys |= {"typeOfLevel": "hybrid", "level": level, "shortName": name}
                eccodes.codes_set_key_vals(message, keys)
                eccodes.codes_set_array(message, "pv", np.concatenate([a, b]))
                count = eccodes.codes_get_size(message, "values")
                eccodes.codes_set_values(message, np.full(count, value))
                eccodes.codes_write(message, file)
                eccodes.codes_release(message)
    prior = xda.open_ensemble(tmp_path / "levels.grib", variables="t")
    obs = xda.observations(quantity="t", value=0.0, error=1.0, lon=10.0, lat=30.0, pressure=5e4)
    np.testing.assert_allclose(xda.observe(prior, obs), np.log(5e4), atol=1e-5)
