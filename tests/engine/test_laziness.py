"""The graph that `analyze` builds: when it runs, what each task needs, and how large it is."""

import pickle
import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import xda
from tests.builders import ensemble, letkf, no_computing, scattered

METHODS = [
    letkf("7000 km", inflation=[xda.MultiplicativeInflation(1.1), xda.RTPS(0.5)]),
    xda.ETKF(),
]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("chunks", "workers"),
    [
        ({"lon": 1, "lat": 1}, 4),
        ({"lon": 3, "lat": 3}, 1),
        ({}, 4),
        ({"member": 1}, 4),
        ({"member": 4, "depth": 1, "lon": (1, 5), "lat": 3}, 4),
    ],
)
def test_chunks_and_workers_do_not_matter(method, chunks, workers):
    prior = ensemble(np.arange(0.0, 360, 60), [-60, -20, 20, 60], [0, 10, 30])
    prior["ssh"] = prior.sst.isel(depth=2, drop=True) ** 2
    prior.sst[:, 1:, 2, 3] = np.nan
    obs = scattered(20, quantity=["sst", "ssh"] * 10, depth=np.linspace(0, 35, 20))
    expected, lazy = xda.analyze(prior, obs, method), prior.chunk(chunks)
    with no_computing():
        analysis = xda.analyze(lazy, obs, method)
        repr(analysis)
    assert analysis.posterior.chunks == lazy.chunks
    analysis = analysis.compute(scheduler="threads", num_workers=workers)
    xr.testing.assert_allclose(analysis.posterior, expected.posterior, atol=1e-10, rtol=0)
    xr.testing.assert_allclose(analysis.observations, expected.observations, atol=1e-10, rtol=0)
    xr.testing.assert_identical(analysis.counts, expected.counts)


def test_variables_may_be_chunked_differently_or_not_at_all():
    prior, obs = ensemble(), scattered()
    prior = prior.assign(a=prior.sst**2, b=prior.sst**3)
    mixed = prior.assign(sst=prior.sst.chunk(lon=5), a=prior.a.chunk(lat=2, member=2))
    posterior = xda.analyze(mixed, obs, letkf()).posterior
    assert posterior.a.chunks == mixed.a.chunks
    xr.testing.assert_allclose(posterior, xda.analyze(prior, obs, letkf()).posterior)


def test_a_block_reads_only_its_neighbourhood():
    prior = ensemble(np.arange(0.0, 360, 3), np.arange(-58.5, 60, 3)).chunk(lon=10, lat=10)
    read = set()

    def record(block, block_id=None):
        read.add(block_id[1:])
        return block

    prior["sst"] = prior.sst.copy(data=prior.sst.data.map_blocks(record, meta=np.empty((0,) * 3)))
    analysis = xda.analyze(prior, scattered(3000, lat=(-58, 58)), letkf("500 km"))
    assert not read
    analysis.posterior.sst.data.blocks[0, 1, 0].compute()
    assert {(1, 0), (1, 11), (1, 1)} <= read
    # Its neighbours, and those that their observations are interpolated from.
    assert {column for _, column in read} <= {10, 11, 0, 1, 2}


def test_the_graph_grows_with_the_sum_of_blocks_and_observations():
    def size(side, count):
        lon, lat = np.arange(0.0, 360, 1.8), np.linspace(-80, 80, 200)
        data = da.zeros((10, 200, 200), chunks=(10, 200 // side, 200 // side))
        prior = xr.Dataset({"sst": (("member", "lat", "lon"), data)}, {"lon": lon, "lat": lat})
        posterior = xda.analyze(prior, scattered(count), letkf("500 km")).posterior
        tasks = dict(posterior.sst.data.dask).values()
        # Task by task, so that pickle cannot hide a shared copy of all observations.
        return sum(len(pickle.dumps(task)) for task in tasks)

    assert size(20, 100_000) < 1.5 * (size(20, 4000) + size(2, 100_000))


def test_fields_from_files_are_read_again_rather_than_held(tmp_path):
    prior, obs = ensemble(np.arange(0.0, 360, 5), np.arange(-80.0, 81, 5)), scattered(500)
    prior.to_netcdf(tmp_path / "prior.nc")
    lazy = xda.open_ensemble(tmp_path / "prior.nc", chunks={"lon": 6, "lat": 11})
    xda.analyze(lazy.isel(member=slice(3), lon=slice(6), lat=slice(11)), obs, letkf()).compute()
    posterior = xda.analyze(lazy, obs, xda.ETKF()).posterior
    held = []

    def count_blocks(key, result, graph, state, worker):
        held.append(
            sum(np.shape(v) == (6, 11, 6) for v in state["cache"].values() if hasattr(v, "shape"))
        )

    with dask.callbacks.Callback(posttask=count_blocks):
        total = posterior.sst.sum().compute(scheduler="synchronous")
    assert 0 < max(held) <= 4  # of 36
    assert np.isclose(total, xda.analyze(prior, obs, xda.ETKF()).posterior.sst.sum())


def test_an_analysis_in_memory_holds_working_copies_of_one_block_at_a_time():
    lon, lat = np.arange(360.0), np.arange(-60.0, 60.0)
    prior = ensemble(lon, lat, np.arange(20.0), members=20).astype("f4")
    obs, method = scattered(lat=(-50, 50), depth=5.0), letkf("500 km", inflation=xda.RTPS(0.5))
    with dask.config.set(scheduler="sync"):
        xda.analyze(prior, obs, method)  # loads the kernels
        tracemalloc.start()
        xda.analyze(prior, obs, method)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    # The blocks of the result and their join make 2. All working copies at once would add 4.
    assert peak < 3 * prior.nbytes


def test_a_state_with_one_lazy_variable_derived_from_another_can_be_computed():
    def derived(state, *_):
        constant = xr.ones_like(state.x, float).chunk(x=2) * 2
        return state.assign(a=constant, b=constant + 1)

    state = xr.Dataset({"u": (("member", "x"), np.eye(4))}, {"x": np.arange(4)})
    obs = xda.observations(quantity="u", value=1.0, error=1.0, x=0, time=1)
    posterior = xda.analyze(derived(state.chunk(x=2)), obs, xda.ETKF()).compute().posterior
    assert (posterior.b.chunks, posterior.b.values.tolist()) == (None, [3] * 4)
    run = xda.cycle(state, xda.FunctionModel(derived), obs, xda.ETKF(), times=[0, 1])
    np.testing.assert_allclose(run["ensemble"].u, posterior.u)
