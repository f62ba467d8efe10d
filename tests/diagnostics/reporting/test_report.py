from html.parser import HTMLParser

import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

import xda
from tests.builders import ensemble, letkf, ring, scattered, single
from xda.cli.main import app
from xda.diagnostics import report

STILL = xda.FunctionModel(lambda state, start, end: state)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.links, self.images = set(), "", [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for key, value in attrs if key in ("src", "href")]
        self.images += [value for key, value in attrs if key == "alt"]

    def handle_data(self, data):
        self.text += data


def test_names_stay_text_on_the_page_of_a_map_run_with_a_model_calendar(tmp_path):
    name, quantity, store = '<script>"$v^$', "<script>q", tmp_path / "<script>.zarr"
    times = xr.date_range("2000-02-29", periods=3, calendar="360_day", use_cftime=True).values
    initial = ensemble(name=name, standard_name=quantity, units="K", long_name="<script>")
    obs = scattered(quantity=quantity, time=np.repeat(times[1:], 15))
    xda.cycle(initial, STILL, obs, letkf(), times=times, store=store, bounds={name: (-9, 9)})
    report(store, tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert "script" not in page.tags
    for text in (name, quantity, str(store), "Finished: 2 cycles", "2000-03-01", "GaspariCohn("):
        assert text in page.text
    assert f"Variable {name}: increment" in page.images
    assert len(page.links) == 6
    assert all(link.startswith("data:image/png;base64,") for link in page.links)
    assert "Profile: left out. The observations have no levels." in page.text


@pytest.mark.filterwarnings("ignore:.*past all observations")
def test_the_command_reports_a_crashed_coupled_run_against_a_truth_file(tmp_path):
    def crashing(state, start, end):
        if end == 3:
            raise RuntimeError
        return state

    parts = {"ocean": xr.Dataset({"k": ring().u.isel(x=0, drop=True)})}
    parts["air"] = parts["ocean"].rename(k="c")
    store, truth, output = (tmp_path / name for name in ("run.zarr", "truth.nc", "report.html"))
    obs = single("k", value=[np.nan, np.nan], time=[1, 2])
    initial, model = xr.DataTree.from_dict(parts), xda.FunctionModel(crashing)
    with pytest.raises((RuntimeError, xda.XdaError)):
        xda.cycle(initial, model, obs, xda.ETKF(), times=range(5), store=store)
    xda.truth_run(STILL, initial.isel(member=0, drop=True), range(5)).to_netcdf(truth)
    arguments = ["report", store, "-o", output, "--truth", truth]
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert "100% of the observations of k could not be used" in result.output
    page = Page(output)
    assert "Stopped: 2 of 4 cycles" in page.text
    assert page.text.index("could not be used") < page.text.index("missing value")
    assert "Variable ocean/k: error in time" in page.images


def test_a_single_state_without_positions_in_memory(tmp_path):
    model, times = xda.Lorenz63(), np.arange(19) * 0.05
    truth = xda.truth_run(model, model.initial_state(seed=0), times)
    obs = xda.synthetic_observations(truth, xda.grid_network(truth, error=1.0), seed=0)
    method = xda.Var3D(xda.MatrixCovariance(np.eye(3)))
    run = xda.cycle(model.initial_state(seed=0), model, obs, method, times=times)
    assert report(run, tmp_path / "report.html") == ()
    text = Page(tmp_path / "report.html").text
    assert "None seen. There is no sign of divergence" in text
    assert "Rank histogram: left out. The prior has no spread." in text


def test_a_run_with_no_cycle_yet_and_what_is_never_replaced(tmp_path):
    store, output, other = tmp_path / "run.zarr", tmp_path / "report.html", tmp_path / "truth.html"
    seen = []

    def reporting(state, start, end):
        seen.append(report(store, output))
        return state

    model = xda.FunctionModel(reporting)
    xda.cycle(ring(), model, single("u", x=0, time=1), None, times=[0, 1], store=store)
    assert "no cycle has finished" in seen[0].not_checked[0]
    assert "Running: 0 cycles" in Page(output).text
    ring().isel(member=0).rename(u="v").to_netcdf(other)
    before = {path: path.read_bytes() for path in (output, other)}
    for message, path, options in [
        ("already exists", output, {}),
        ("same file as the input", other, {"truth": other, "overwrite": True}),
        ("lies inside the input", store / "report.html", {}),
        ("ends in .html", tmp_path / "run.nc", {}),
        ("truth has v", output, {"truth": other, "overwrite": True}),
    ]:
        with pytest.raises(xda.XdaError, match=message):
            report(store, path, **options)
    assert {path: path.read_bytes() for path in tmp_path.iterdir() if path != store} == before
