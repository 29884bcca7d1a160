"""From a solver's files on several meshes, to a forecast that ParaView opens."""

import numpy as np
import pytest
import pyvista

import torchdmd
from tests.helpers import relative
from tests.learning.test_meshes import cooling, heat, kinds_of_mesh, learned

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore:.*LeafSpec")


def written(folder, seeds, **options):
    paths = [folder / f"case{seed}.pvd" for seed in seeds]
    for path, run, mesh in zip(paths, *heat(seeds, **options), strict=True):
        torchdmd.write(path, run, like=mesh)
    return paths


@pytest.mark.parametrize("name", kinds_of_mesh())
@pytest.mark.parametrize("on_cells", [False, True])
def test_vtk_reads_back_the_values_and_the_cells(name, on_cells, tmp_path):
    mesh = kinds_of_mesh()[name]
    graph = mesh.graph(on_cells)
    values = np.random.default_rng(0).random((2, 3, len(graph)))
    torchdmd.write(tmp_path / "a.pvd", values, like=mesh)
    back = torchdmd.read(tmp_path / "a.pvd")
    assert np.array_equal(back.layout.restore(back.trajectories[0]), values.swapaxes(1, 2))
    assert np.allclose(back.layout.graph.sizes, graph.sizes)
    assert np.array_equal(back.layout.graph.edges, graph.edges)


def test_recordings_bring_their_meshes_and_their_kinds(tmp_path):
    *recordings, new = (torchdmd.read(path) for path in written(tmp_path, range(7), wave=np.sin))
    runs, meshes = heat(range(7), wave=np.sin)
    law = learned(recordings, None)
    forecast = law.on(mesh=new).forecast(new.trajectories[0], 2)
    expected = learned(runs[:-1], meshes[:-1]).on(mesh=meshes[-1]).forecast(runs[-1], 2)
    assert relative(forecast, expected[:, 0]) < 1e-3
    torchdmd.write(tmp_path / "ahead.pvd", forecast, like=new)
    assert pyvista.get_reader(tmp_path / "ahead.pvd").time_values == [11, 12]
    with pytest.raises(ValueError, match="list of recordings"):
        torchdmd.read(written(tmp_path, [0, 1]))
    with pytest.raises(ValueError, match="expected a forecast of shape"):
        torchdmd.write(tmp_path / "ahead.npy", forecast[:, 1:], like=new)
    torchdmd.write(tmp_path / "cells.pvd", np.ones((2, 1, meshes[0].cell_count)), like=meshes[0])
    with pytest.raises(ValueError, match="values lie on cells"):
        law.on(mesh=torchdmd.read(tmp_path / "cells.pvd"))


@pytest.mark.slow
def test_the_commands_learn_a_law_and_forecast_a_new_case(cli, tmp_path):
    *cases, new = written(tmp_path, range(7))
    for file in tmp_path.rglob("*.vtu"):
        grid = pyvista.read(file)
        grid.point_data["depth"] = grid.points[:, 0]
        grid.save(file)
    flags = ["--learn", "--steps", 2, "--effort", 0.03, "--static", "depth"]
    assert "points of a mesh" in cli("fit", *cases, *flags, "--out", tmp_path / "law")
    out = tmp_path / "ahead.pvd"
    cli("forecast", tmp_path / "law/model.pt", "--from", new, "--steps", 2, "--out", out)
    (mesh,) = heat([6])[1]
    truth = cooling(mesh.points, 6, rows=12)[:, 0]
    ahead = torchdmd.read(out).trajectories[0]
    assert np.std(ahead - truth[10:]) < 0.5 * np.std(truth[9] - truth[10:])
    assert (tmp_path / "law/static.png").exists()
