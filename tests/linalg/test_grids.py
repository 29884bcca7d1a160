"""Fields on grids, against NumPy's padding and a plain sum over neighbours."""

from itertools import product

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchdmd.linalg import grids
from torchdmd.places.cells import Cells

AXES = st.lists(st.tuples(st.integers(1, 5), st.booleans()), min_size=1, max_size=3)


def fields_on(axes):
    grid, wraps = zip(*axes, strict=True)
    generator = torch.Generator().manual_seed(0)
    return torch.randn(2, *grid, 3, dtype=torch.float64, generator=generator), wraps


def padded_by_numpy(fields, wraps):
    padded = fields.numpy()
    for axis, is_periodic in enumerate(wraps, 1):
        widths = [(1, 1) if each == axis else (0, 0) for each in range(padded.ndim)]
        padded = np.pad(padded, widths, "wrap" if is_periodic else "edge")
    return padded


@given(AXES)
def test_both_ways_to_add_ghost_cells_agree_with_numpy_and_in_their_gradients(axes):
    fields, wraps = fields_on(axes)
    expected = padded_by_numpy(fields, wraps)
    weights = torch.arange(expected.size, dtype=torch.float64).view(expected.shape)
    gradients = []
    for pad in (grids.with_ghost_cells, grids.GhostCells.apply):
        padded = pad(fields.requires_grad_(), wraps)
        assert np.array_equal(padded.detach(), expected)
        gradients += torch.autograd.grad((padded * weights).sum(), fields)
    assert torch.equal(*gradients)


@given(AXES)
def test_a_convolution_and_smoothing_are_sums_over_neighbours(axes):
    fields, wraps = fields_on(axes)
    padded = padded_by_numpy(fields, wraps)
    kernel = np.random.default_rng(0).standard_normal((4, *[3] * len(axes), 3))
    convolved, smooth = 0, 0
    for offsets in product(range(3), repeat=len(axes)):
        box = [
            slice(offset, offset + size) for offset, (size, _) in zip(offsets, axes, strict=True)
        ]
        convolved = convolved + padded[:, *box] @ kernel[:, *offsets].T
        smooth = smooth + padded[:, *box] * np.prod(np.array([0.25, 0.5, 0.25])[list(offsets)])
    found = grids.convolved(torch.tensor(padded), torch.tensor(kernel), fields.new_zeros(4))
    assert np.allclose(found, convolved)
    assert np.allclose(grids.smoothed(fields, wraps), smooth)


@given(AXES)
def test_refining_and_coarsening_again_changes_nothing(axes):
    fields, _ = fields_on(axes)
    coarse = grids.coarsened(fields)
    fine = grids.refined(coarse, fields.shape[1:-1])
    assert fine.shape == fields.shape
    assert torch.allclose(grids.coarsened(fine), coarse)


@given(AXES)
def test_patches_are_laid_out_as_their_stage_does_it(axes):
    patch = [1 + is_double for _, is_double in axes]
    cells, _ = fields_on(
        [(size * side, False) for (size, _), side in zip(axes, patch, strict=True)]
    )
    *coordinates, variable = np.indices(cells.shape[1:]).reshape(len(axes) + 1, -1)
    positions = Cells(coordinates, variable).among_patches(cells.shape[1:-1], patch, 3)
    patches = grids.in_patches(cells, patch)
    assert torch.equal(patches.flatten(1)[:, positions], cells.flatten(1))
    assert torch.equal(grids.in_cells(patches, patch), cells)
