"""Random fields on a grid or a mesh, as smooth as some given ones."""

import math

import torch
from torch import Tensor

from torchdmd._support.lazy import scipy
from torchdmd.linalg import grids
from torchdmd.places.domain import Domain
from torchdmd.tracking.process import normal

OF_PUSHES = (0, 1, 4, 16)  # A texture is a sum of white noises, each smoothed so many times.
OF_STATES = (0, 2, 8, 32, 128)
_SIMULATED_CELLS = 2**14


class Textures:
    """Here, fields are (batch, *cells, variables), and are 0 outside the place."""

    def __init__(self, place: Domain) -> None:
        self._place = place
        self.inside = self.cells_of(place.present.flatten())
        self._weights = self.inside / place.smoothed(self.inside).clamp(min=1e-6)

    def cells_of(self, z: Tensor) -> Tensor:
        return grids.in_cells(self._place.fields(z.reshape(-1, z.shape[-1])), self._place.patch)

    def z_of(self, cells: Tensor) -> Tensor:
        return grids.in_patches(cells, self._place.patch).flatten(1)

    def smoothed(self, cells: Tensor, times: int) -> Tensor:
        for _ in range(times):
            cells = self._place.smoothed(cells) * self._weights
        return cells

    def drawn(
        self, count: int, sizes: Tensor, smoothings: tuple[int, ...], generator: torch.Generator
    ) -> Tensor:
        """With noises of these `sizes`, (smoothings, variables)."""
        shape, cells = (count, *self.inside.shape[1:]), None
        for size, times, next_times in reversed([*zip(sizes, smoothings, (0, *smoothings))]):  # noqa: B905
            if size.any():
                white = normal(shape, generator, self.inside) * (size.to(self.inside) * self.inside)
                cells = white if cells is None else cells + white
            if cells is not None:
                cells = self.smoothed(cells, times - next_times)
        return self.inside.new_zeros(shape) if cells is None else cells

    def sizes_like(self, cells: Tensor, smoothings: tuple[int, ...]) -> Tensor:
        """Those for `drawn` that give the mean square of these fields in each band of scales."""
        count = math.ceil(_SIMULATED_CELLS / self.inside.numel())
        white = normal((count, *cells.shape[1:]), torch.Generator().manual_seed(0), self.inside)
        noises = self._by_scale(white * self.inside, smoothings)
        of_noises = torch.stack([self._bands(noise, smoothings) for noise in noises], -1).cpu()
        wanted = self._bands(cells.to(self.inside), smoothings).cpu()
        found = []
        for theirs, ours in zip(of_noises.unbind(1), wanted.mT, strict=True):
            # Weak bands count too, since they make a field look rough or smooth.
            weights = (ours + 1e-3 * ours.sum() + 1e-30).rsqrt()
            variances = scipy.optimize.nnls(theirs * weights[:, None], ours * weights)[0]
            variances = torch.from_numpy(variances)
            total = (theirs @ variances).sum()
            found.append(variances * ours.sum() / total.clamp(min=1e-300))
        return torch.stack(found, 1).sqrt().to(cells.device)

    def _by_scale(self, cells: Tensor, smoothings: tuple[int, ...]) -> list[Tensor]:
        found = [cells]
        for times, before in zip(smoothings[1:], smoothings, strict=False):
            found.append(self.smoothed(found[-1], times - before))
        return found

    def _bands(self, cells: Tensor, smoothings: tuple[int, ...]) -> Tensor:
        """The mean square that each further smoothing takes, and the rest: (·, variables)."""
        scales = torch.stack(self._by_scale(cells, smoothings))
        squares = scales.double().square().flatten(1, -2).mean(1)
        return -squares.diff(dim=0, append=0 * squares[:1]).clamp(max=0)
