"""One law for any mesh. The truth is heat, whose cosine modes decay as the textbook says."""

import copy

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import Delaunay

import torchdmd
from tests.helpers import relative
from tests.learning.test_learn import untrained_like
from torchdmd import Mesh
from torchdmd.lightning import TrajectoryDataModule
from torchdmd.places.mesh_levels import Cut, Level
from torchdmd.search.proposals import propose
from torchdmd.search.request import Request

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore:.*LeafSpec")
SPACING = 0.075


def jittered(seed, sides=None):
    """The points of a box, and whether each lies on its boundary."""
    random = np.random.default_rng(seed)
    sides = random.integers(12, 16, 2) if sides is None else np.array(sides)
    lattice = np.indices(sides).reshape(len(sides), -1).T
    is_at_an_end = (lattice == 0) | (lattice == sides - 1)
    shifts = random.uniform(-0.25, 0.25, lattice.shape) * ~is_at_an_end
    return SPACING * (lattice + shifts), is_at_an_end.any(1)


def cooling(points, seed, rows=10, wave=np.cos):
    """Cosines keep the heat in the box, and sines hold its walls at 0."""
    random, box = np.random.default_rng(seed), points.max(0)
    wavenumbers = np.pi * random.integers(1, 4, (8, len(box))) * box.round().clip(1) / box
    modes = wave(wavenumbers[:, None] * points).prod(-1)
    decays = np.exp(-0.002 * np.arange(rows)[:, None] * np.square(wavenumbers).sum(1))
    return ((random.standard_normal(8) * decays) @ modes)[:, None].round(12)


def heat(seeds, sides=None, wave=np.cos):
    runs, meshes = [], []
    for seed in seeds:
        points, is_wall = jittered(seed, sides)
        runs.append(cooling(points, seed, wave=wave))
        meshes.append(Mesh(points, Delaunay(points).simplices, np.where(is_wall, "wall", "inside")))
    return runs, meshes


def learned(runs, meshes, steps=1, inputs=None, recipe=None, **options):
    recipe = {"training_steps": steps, "delays": 1, "refitted_pairs": 4096} | (recipe or {})
    return torchdmd.learn(runs, 2, inputs, mesh=meshes, recipe=recipe, quiet=True, **options)


def miss(law, runs, meshes):
    """Of the change over two steps."""
    forecasts = [
        law.on(mesh=mesh).forecast(run[:1], 2) for run, mesh in zip(runs, meshes, strict=True)
    ]
    truth = np.concatenate(runs, -1)
    return np.std(np.concatenate(forecasts, -1) - truth[1:3]) / np.std(truth[:1] - truth[1:3])


@pytest.fixture(scope="module")
def law():
    return learned(*heat(range(8)), steps=60)


def box_of_cells(sides):
    """Squares or cubes, with their corners in VTK's order."""
    numbers = np.arange(np.prod(sides)).reshape(sides)
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    corners = square if len(sides) == 2 else [(*xy, z) for z in (0, 1) for xy in square]
    cells = [numbers[tuple(slice(1, None) if far else slice(-1) for far in at)] for at in corners]
    return SPACING * np.indices(sides).reshape(len(sides), -1).T, np.stack(cells, -1).reshape(
        -1, len(corners)
    )


def unit_of(graph):
    """Of the derivatives at each node."""
    return graph.spacing[:, None] ** 0.75 * SPACING**0.25


def kinds_of_mesh():
    points, squares = box_of_cells((7, 6))
    halves = [squares[10:, :3], squares[10:, [0, 2, 3]]]
    corners, cubes = box_of_cells((5, 6, 5))
    wedges = [cubes[:, [0, 1, 2, 4, 5, 6]], cubes[:, [0, 2, 3, 4, 6, 7]]]
    scattered = jittered(0, (5, 6, 5))[0]
    return {
        "squares": Mesh(np.pad(points, ((0, 0), (1, 0))), squares),
        "mixed": Mesh(points, [*squares[:10].tolist(), *halves]),
        "cubes": Mesh(corners, cubes),
        "wedges": Mesh(corners, wedges),
        "tetrahedra": Mesh(scattered, Delaunay(scattered).simplices),
    }


@pytest.mark.parametrize("on_cells", [False, True])
@pytest.mark.parametrize("name", kinds_of_mesh())
def test_the_sizes_fill_the_box_and_a_plane_has_its_slope(name, on_cells):
    mesh = kinds_of_mesh()[name]
    graph, extents = mesh.graph(on_cells), np.ptp(mesh.points, axis=0)
    assert graph.sizes.sum() == pytest.approx(extents[extents > 0].prod(), rel=0.01)
    slope = np.arange(1.0, graph.dimensions + 1)
    terms = Level(graph, SPACING).derivatives[0](torch.tensor(graph.points @ slope)[:, None])
    terms = terms.view(len(graph), -1).numpy()
    gradient = terms[:, 1 : 1 + len(slope)] / unit_of(graph)
    assert np.median(abs(gradient - slope)) < 1e-3
    assert np.median(abs(terms[:, 1 + len(slope) :])) < 1e-3


def test_a_paraboloid_has_its_curvatures_on_points_alone():
    points, is_wall = jittered(0)
    graph, (x, y) = Mesh(points).graph(False), points.T
    terms = Level(graph, SPACING).derivatives[0](torch.tensor(x**2 - 2 * y**2 + 3 * x * y)[:, None])
    curvatures = terms.view(-1, 6)[:, 3:].numpy() / unit_of(graph) ** 2
    assert relative(curvatures[~is_wall], np.tile([2, 3 * 2**0.5, -4], (sum(~is_wall), 1))) < 0.04


def test_clear_of_its_cut_a_crop_has_the_derivatives_of_the_whole(law):
    place = law.on(mesh=heat([9])[1][0]).dynamics.place
    (crop,), (is_clear,) = place.random_crops(1, [90], torch.Generator().manual_seed(0))
    whole, values = Level(place.graph, SPACING), torch.randn(place.sites[0], 2)
    cut = Cut(whole, crop.numpy())
    found = cut.derivatives[0](values[crop]).view(90, -1)
    is_alike = torch.isclose(found, whole.derivatives[0](values).view(-1, 12)[crop], atol=1e-4).all(
        1
    )
    assert is_alike[is_clear].all()
    assert 20 < is_clear.sum() < is_alike.sum() < 90
    assert torch.allclose(cut.up(cut.down(torch.ones(90, 1))), torch.ones(90, 1))


def test_the_law_holds_on_new_and_on_larger_meshes(law):
    runs, meshes = heat(range(8))
    untrained, new = untrained_like(law, runs, 2, mesh=meshes), heat(range(20, 23))
    assert miss(law, *new) < min(0.2, 0.7 * miss(untrained, *new))
    assert miss(law, *heat([30], (27, 27))) < 0.3
    assert "choose one with on(mesh=)" in law.summary()
    assert len(law.spectrum()) > 0


@settings(max_examples=8)
@given(st.integers(0, 999), st.floats(-100, 100), st.sampled_from(["triangles", "squares", "none"]))
def test_numbers_and_the_origin_change_no_forecast(law, seed, shift, kind):
    random, (points, is_wall) = np.random.default_rng(seed), jittered(seed, (13, 12))
    cells = Delaunay(points).simplices
    if kind != "triangles":  # On a lattice, many distances are tied.
        points, cells = box_of_cells((13, 12))
    kinds, history = np.where(is_wall, "wall", "inside"), cooling(points, seed)
    order = random.permutation(len(points))
    both = [None, None] if kind == "none" else [cells, random.permutation(order.argsort()[cells])]
    expected = law.on(mesh=Mesh(points, both[0], kinds)).forecast(history, 3)
    other = Mesh(points[order] + [shift, 0.3 * shift], both[1], kinds[order])
    found = law.on(mesh=other).forecast(history[..., order], 3)
    assert relative(found, expected[..., order]) < 1e-4


def test_a_kind_that_never_changes_is_held():
    runs, meshes = heat(range(7), wave=np.sin)
    law, is_wall = learned(runs[1:], meshes[1:]), meshes[0].kinds == "wall"
    history = runs[0] + 0.1 * is_wall
    changes = law.on(mesh=meshes[0]).forecast(history, 5).numpy() - history[-1]
    assert abs(changes[..., is_wall]).max() < 1e-6 < abs(changes[..., ~is_wall]).min()


def test_sums_fields_and_parameters_go_by_the_sizes():
    """Each node gains its source. The law is poor, so only the constraint can keep the sum."""
    random, meshes, runs, sources = np.random.default_rng(0), heat(range(7))[1], [], []
    for mesh in meshes:
        sizes = mesh.graph(False).sizes
        sources.append(random.random((10, 1, len(sizes))))
        shuffled = random.standard_normal(sources[-1].shape)
        shuffled -= shuffled @ sizes[:, None] / sizes.sum()
        runs.append(shuffled + 0.5 * (sources[-1].cumsum(0) - sources[-1]))
    static = [mesh.points.T[:1] for mesh in meshes]
    law = learned(runs[:-1], meshes[:-1], 1, sources[:-1], static=static[:-1], parameters=range(6))
    there = law.on(mesh=meshes[-1], static=static[-1]).model(2.5)
    forecast = there.forecast(runs[-1][:1], 3, sources[-1]).numpy()
    assert np.allclose(forecast @ sizes, runs[-1][1:4] @ sizes, rtol=1e-6)
    with pytest.raises(ValueError, match="static is missing"):
        there.on(mesh=meshes[0])


def test_files_exports_gradients_intervals_and_holes(law, tmp_path):
    (run,), (mesh,) = heat([9])
    there, history = law.on(mesh=mesh), torch.tensor(run[:4])
    torchdmd.save(law, tmp_path / "law.pt")
    torchdmd.save(there, tmp_path / "there.pt")
    low, high = expected = there.interval(history, 2)
    assert 0.7 < ((low.numpy() <= run[4:6]) & (run[4:6] <= high.numpy())).mean() < 1
    opened = torchdmd.load(tmp_path / "there.pt")
    for model in (torchdmd.load(tmp_path / "law.pt").on(mesh=mesh), opened):
        torch.testing.assert_close(model.interval(history, 2), expected)
    step = torch.export.export(torchdmd.load(tmp_path / "there.pt"), (history,)).module()
    torch.testing.assert_close(step(history), there(history))
    precise, leaf = copy.deepcopy(there).double(), history[-1:].clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda x: precise.forecast(x, 2), leaf, fast_mode=True)
    holed = history.clone()
    holed[-1, 0, 40:43] = torch.nan
    assert relative(there.forecast(holed, 2), run[4:6]) < 0.1


@pytest.mark.slow
def test_crops_of_a_large_mesh_teach_the_law():
    (runs, meshes), new = heat(range(6), (16, 15)), heat([9], (16, 15))
    law = learned(runs, meshes, 30, recipe={"crop": [120], "crops": 4})
    assert miss(law, *new) < min(0.4, 0.9 * miss(untrained_like(law, runs, 2, mesh=meshes), *new))


def test_in_space_the_closed_form_alone_finds_most_of_a_linear_law():
    law = learned(*heat(range(6), (7, 8, 7)), recipe={"crop": [250]})
    assert miss(law, *heat([9], (7, 8, 7))) < 0.25


def test_on_one_mesh_both_kinds_compete_and_values_may_lie_on_cells():
    mesh = Mesh(*box_of_cells((13, 12)))
    runs = np.stack([cooling(mesh.centres, seed) for seed in range(30)]).swapaxes(2, 3)
    data = TrajectoryDataModule(runs[1:], 2, mesh=mesh, test_part=False)
    assert {each.recipe.kind for each in propose(data, Request({}))} == {"global", "local"}
    model = learned(runs[1:], mesh, recipe={"kind": "local"})
    assert relative(model.forecast(runs[0, :5], 2), runs[0, 5:7]) < 0.1


def wrong_meshes():
    points, is_wall = jittered(0)
    cells, kinds = Delaunay(points).simplices, np.where(is_wall, "wall", "inside")
    return {
        "cell 3 names the node -1": (points, np.insert(cells, 3, [0, 1, -1], 0), kinds),
        "points 2 and 5 coincide": (np.insert(points, 5, points[2], 0),),
        "point 4 is NaN": (np.insert(points, 4, np.nan, 0),),
        "does not move": (np.stack([points, points + 1]),),
        "kinds to be an integer or a name": (points, cells, kinds[1:]),
        "the kind 'inlet', which training never saw": (
            points,
            cells,
            np.where(is_wall, "inlet", kinds),
        ),
        "far coarser": (3 * points, cells, kinds),
        "far finer": (points / 3, cells, kinds),
        "holds in 2 dimensions": (jittered(0, (4, 4, 4))[0],),
    }


@pytest.mark.parametrize("cause", wrong_meshes())
def test_a_wrong_mesh_is_named(law, cause):
    with pytest.raises(ValueError, match=cause):
        law.on(mesh=Mesh(*wrong_meshes()[cause]))


def test_values_that_do_not_fit_are_named(law):
    runs, meshes = heat(range(6))
    for cause, call in {
        "values of run 5 do not fit": lambda: learned([*runs[:5], runs[5][..., 1:]], meshes),
        "values do not fit their Mesh": lambda: learned([run[..., 1:] for run in runs], meshes),
        "one for each of 6 runs": lambda: learned(runs, meshes[1:]),
        "to be a torchdmd.Mesh": lambda: learned(runs, meshes[0].points),
        r"on\(mesh=": lambda: law.forecast(runs[0], 2),
        "expected history": lambda: law.on(mesh=meshes[0]).forecast(runs[0][..., 1:], 2),
    }.items():
        with pytest.raises(ValueError, match=cause):
            call()
