import numpy as np
import pytest
import xarray as xr

import xda
from tests.grid.shapes import anywhere, at, bent, linear, on_grid, vectors
from xda.grid.horizontal.mesh import attach_mesh

LON, LAT = (each.ravel() for each in bent(*np.mgrid[:8.0, :8.0]))
ISLAND = bent(3.5, 3.5)
SEA = bent(*np.random.default_rng(0).uniform([[0.8], [0.8]], [[2.2], [6.2]], (2, 100)))
QUADS = np.array([[n, n + 1, n + 9, n + 8] for n in range(55) if n % 8 < 7 and n != 27])
TRIANGLES = np.concatenate([QUADS[:, :3], QUADS[:, [0, 2, 3]]])


def ugrid(faces, start=0):
    pairs = {tuple(sorted(p)) for f in faces for p in zip(f, np.roll(f, 1), strict=True)}
    edges = np.array(sorted(pairs))
    padded = np.pad(faces + start, ((0, 0), (0, 2)), constant_values=-999)
    topology = {"cf_role": "mesh_topology", "node_coordinates": "lon lat"}
    topology |= {"face_node_connectivity": "corners", "edge_node_connectivity": "ends"}
    tables = {"start_index": start, "_FillValue": -999}
    mesh = {
        "mesh": ((), 0, topology),
        "corners": (("face", "most"), padded, {**tables, "cf_role": "face_node_connectivity"}),
        "ends": (("edge", "two"), edges + start, {**tables, "cf_role": "edge_node_connectivity"}),
        "lon": ("node", LON),
        "lat": ("node", LAT),
    }
    f = linear(LON, LAT)
    state = {"n": ("node", f), "f": ("face", f[faces].mean(1)), "e": ("edge", f[edges].mean(1))}
    return attach_mesh(xr.Dataset(state), xr.decode_cf(xr.Dataset(mesh), mask_and_scale=start))


@pytest.mark.parametrize(("faces", "start"), [(QUADS, 0), (TRIANGLES, 1)])
@pytest.mark.parametrize("name", "nfe")
def test_nodes_faces_and_edges(faces, start, name):
    state = ugrid(faces, start)
    np.testing.assert_allclose(at(state, *SEA, name), linear(*SEA))
    assert np.isnan(at(state, *np.transpose([ISLAND, bent(-0.05, 3)]), name)).all()
    coast = bent(0.02, 0.03)
    assert abs(at(state, *coast, name) - linear(*coast)) < 2.5


def test_mpas_polygons_in_unlabelled_radians():
    # Pairs of quadrilaterals make hexagons; rows are padded with stale numbers, as MPAS does.
    cells = np.array(
        [[n, n + 1, n + 2, n + 10, n + 9, n + 8, 63] for n in range(55) if n % 8 in (0, 2, 4)]
    )
    lon, lat = LON[cells[:, :6]].mean(1), LAT[cells[:, :6]].mean(1)
    mesh = xr.Dataset(
        {
            "lonCell": ("nCells", np.radians(lon)),
            "latCell": ("nCells", np.radians(lat)),
            "lonVertex": ("nVertices", np.radians(LON)),
            "latVertex": ("nVertices", np.radians(LAT)),
            "verticesOnCell": (("nCells", "maxEdges"), cells + 1),
            "nEdgesOnCell": ("nCells", np.full(len(cells), 6)),
        }
    )
    state = attach_mesh(xr.Dataset({"f": ("nCells", linear(lon, lat))}), mesh)
    x, y = bent(np.array([2.2, 4.6, 6.5]), np.array([2.7, 3.1, 6.5]))
    np.testing.assert_allclose(at(state, x, y), linear(x, y) * [1, 1, np.nan])


def test_triangulation_does_not_bridge_a_gap():
    lon, lat = np.append(LON, LON + 20), np.append(LAT, LAT)
    state = on_grid(lon, lat, linear(lon, lat), ("point",))
    np.testing.assert_allclose(at(state, *SEA), linear(*SEA))
    assert np.isnan(at(state, 26, 42))


def test_triangulation_covers_the_globe():
    n = np.arange(2000)
    lon, lat = n * 137.50776 % 360, np.degrees(np.arcsin((n + 0.5) / 1000 - 1))
    x, y = anywhere(5000)
    result = at(on_grid(lon, lat, vectors(lon, lat)[:, 0], ("point",)), x, y)
    np.testing.assert_allclose(result, vectors(x, y)[:, 0], atol=0.02)


def test_stations_in_a_line_are_observed_only_where_they_stand():
    state = on_grid([1.0, 2, 3], [0.0, 0, 0], [4.0, 5, 6], ("station",))
    np.testing.assert_allclose(at(state, [2, 2], [0, 1]), [5, np.nan])


def test_zeros_below_the_sea_floor_are_masked():
    mesh = on_grid(LON, LAT, LON, ("nod2",)).assign_coords(nz1=("nz1", [5.0, 15, 25]))
    mesh.nz1.attrs.update(units="m", positive="down")
    mesh = mesh.assign(
        nlevels_nod2D=("nod2", np.full(64, 3)), elements=(("n3", "elem"), TRIANGLES.T + 1)
    )
    state = attach_mesh(
        xr.Dataset({"t": (("nz1", "nod2"), np.outer([9.0, 7, 0], np.ones(64)))}), mesh
    )
    np.testing.assert_allclose(at(state, *bent(1, 1.5), "t", depth=[10, 15, 25]), [8, 7, np.nan])


def test_nemo_mesh_mask_gives_each_variable_its_positions_and_mask():
    j, i = np.mgrid[:5.0, :6.0]
    mesh, state = xr.Dataset(), xr.Dataset()
    for name, point, shift in (("thetao", "t", 0), ("vozocrtx", "u", 0.5)):
        lon, lat = bent(j, i + shift)
        wet = np.stack([j >= 0, j < (5 if shift else 2)])
        mesh[f"glam{point}"], mesh[f"gphi{point}"] = (
            (("t", "y", "x"), p[None]) for p in (lon, lat)
        )
        mesh[f"{point}mask"] = ("t", "z", "y", "x"), wet[None].astype("i1")
        state[name] = (f"depth{point}", "y", "x"), linear(lon, lat) * wet
        state.coords[f"depth{point}"] = [5.0, 15.0]
    state, place = attach_mesh(state, mesh), bent(3.2, 2.3)
    for name, deep in (("thetao", np.nan), ("vozocrtx", 1)):
        np.testing.assert_allclose(
            at(state, *place, name, depth=[5, 15]), linear(*place) * np.array([1, deep])
        )


def test_the_wrong_mesh_is_refused():
    mesh = on_grid(LON, LAT, LON, ("node",))
    with pytest.raises(xda.XdaError, match="64 points along 'node'"):
        attach_mesh(xr.Dataset({"t": ("node", np.zeros(5))}), mesh)
    with pytest.raises(xda.XdaError, match="no positions"):
        attach_mesh(xr.Dataset({"t": ("cell", np.zeros(5))}), mesh)
    with pytest.raises(xda.XdaError, match="'corners' names node"):
        at(ugrid(QUADS).isel(node=slice(30)), *ISLAND, "n")
