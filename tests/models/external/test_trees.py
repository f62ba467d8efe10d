"""One program for a whole tree. `cp` stands in for it, with prepared files."""

import numpy as np
import pytest
import xarray as xr

import xda
from xda.errors import ModelError, SettingsError
from xda.models.forcing import with_forcing
from xda.models.workspace import Workspace

SIZES = {"ocean": 2, "air": 3}


def filled(members=None, **values):
    """Each named component with `u` of one value, or of one for each time or member."""
    parts = {}
    for name, value in values.items():
        dims = ("member" if members else "time",) * np.ndim(value)
        u = np.multiply.outer(np.array(value, float), np.ones(SIZES[name]))
        parts[name] = xr.Dataset({"u": ((*dims, "x"), u)}, {"x": np.arange(SIZES[name])})
    return xr.DataTree.from_dict(parts)


def save(tree, path):
    if path.suffix:
        tree.to_netcdf(path)
        return
    path.mkdir()
    for name, child in tree.children.items():
        child.to_dataset().to_netcdf(path / f"{name}.nc")


def load(path, name):
    return (
        xr.load_dataset(path, group=name) if path.suffix else xr.load_dataset(path / f"{name}.nc")
    )


def copying(folder, suffix, script="", output=None, **options):
    save(filled(ocean=7, air=8) if output is None else output, folder / f"made{suffix}")
    script = f"cp -r {folder}/made{suffix} {{output}}; {script}"
    names = {"input": f"in{suffix}", "output": f"out{suffix}", "scratch": folder, "logs": folder}
    return xda.ExternalModel(["sh", "-c", script], **names | options)


PAIR = filled(members=True, ocean=[1, 2], air=[3, 4])


@pytest.mark.parametrize("suffix", [".nc", ""])
@pytest.mark.parametrize("lazy", [False, True])
def test_the_increment_is_laid_out_like_the_input(tmp_path, suffix, lazy):
    model = copying(tmp_path, suffix, f"cp -r {{increment}} {tmp_path}/seen{{member}}{suffix}")
    state = PAIR.chunk(x=1) if lazy else PAIR
    forced = with_forcing(model, {"air": state["air"].to_dataset() * 10}, 1.0)
    forecast = forced.forecast(state, 0, 1)
    np.testing.assert_array_equal(forecast["air/u"], np.full((2, 3), 8))
    assert load(tmp_path / f"seen1{suffix}", "air").u.values.tolist() == [40] * 3
    assert load(tmp_path / f"seen1{suffix}", "ocean").u.values.tolist() == [0] * 2


@pytest.mark.parametrize("suffix", [".nc", ""])
def test_a_history_may_hold_some_of_the_components(tmp_path, suffix):
    history = filled(air=[5, 6])
    history["air"].coords["time"] = [0.25, 0.5]
    save(history, tmp_path / f"path{suffix}")
    script = f"cp -r {tmp_path}/path{suffix} {{history}}"
    forecast = copying(tmp_path, suffix, script, history=f"path{suffix}").forecast(PAIR, 0, 1)
    assert forecast["air"].time.values.tolist() == [0.25, 0.5, 1]
    assert forecast["air/u"].isel(member=0, x=0).values.tolist() == [5, 6, 8]
    assert forecast["ocean/u"].values.tolist() == [[7, 7]] * 2


def test_groups_of_one_shape_are_told_apart(tmp_path):
    state = xr.DataTree.from_dict(dict.fromkeys("ab", PAIR["air"].to_dataset()))
    output = xr.DataTree.from_dict({n: filled(air=v)["air"] for n, v in (("a", 7), ("b", 8))})
    forecast = copying(tmp_path, ".nc", output=output).forecast(state, 0, 1)
    assert ((forecast["b/u"] - forecast["a/u"]) == 1).all()


@pytest.mark.parametrize(
    ("output", "reason"),
    [
        (filled(ocean=7), "lacks the component 'air'"),
        (filled(ocean=7, air=np.nan), "In 'air': its output has 'u' NaN"),
        (filled(ocean=1, air=3), "stale"),
        (filled(ocean=7, air=8).assign(time=xr.DataArray(0.5)), "for the time 0.5"),
    ],
)
def test_output_that_does_not_fit_is_refused(tmp_path, output, reason):
    with pytest.raises(ModelError, match=reason):
        copying(tmp_path, ".nc", output=output).forecast(filled(ocean=1, air=3), 0, 1)


def test_one_component_may_stand_still_and_zarr_is_refused(tmp_path):
    model = copying(tmp_path, ".nc", output=filled(ocean=1, air=8))
    assert model.forecast(filled(ocean=1, air=3), 0, 1)["air/u"].values.tolist() == [8] * 3
    with pytest.raises(SettingsError, match=r"`history` is a NetCDF file or a folder, not Zarr"):
        xda.ExternalModel(["true"], history="path.zarr").forecast(PAIR, 0, 1)


def test_hooks_placeholders_and_a_dropped_member(tmp_path):
    def write(tree, path):
        np.savetxt(path, [tree["ocean/u"][0], tree["air/u"][0]])

    def read(path):
        return filled(**dict(zip(SIZES, np.loadtxt(path), strict=True)))

    state = filled(members=True, ocean=[1, 2, 3], air=[4, 5, 6]).chunk(x=1)
    state["air/rate"] = xr.DataArray([10.0, 20, 30], dims="member")
    script = "test {ok} = 1 && awk '{print $1 + {air__rate}}' in >out"
    options = {"parameters": {"ok": [1, 0, 1]}, "on_failure": "drop", "read": read, "write": write}
    model = xda.ExternalModel(["sh", "-c", script], "in", "out", **options)
    with Workspace(tmp_path).cycle(1):
        with pytest.warns(xda.XdaWarning, match="dropped"):
            first = model.forecast(state, 0, 1)
        second = model.forecast(first, 1, 2)
    assert second["ocean/u"].values[:, 0].tolist() == [21, 63]
    assert second["air"].member.values.tolist() == [0, 2]
