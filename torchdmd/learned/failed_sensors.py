"""The latent state where sensors have failed, from the model's own windows that look like the rest.

A few sensors are no linear function of each other, and an encoder that is given a guess for one of
them strays far. So a new fit goes from the working sensors straight to the latent state.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdmd._support.module import Model
from torchdmd._support.tensors import fitting
from torchdmd.learned.sensor_network import SensorNetwork
from torchdmd.linalg.cutoffs import identity
from torchdmd.linalg.delays import spread_over
from torchdmd.linalg.gaps import filled_in_time
from torchdmd.linalg.kernels import squared_distances
from torchdmd.linalg.whitening import partial_whitener
from torchdmd.solvers.kernel_ridge import dual
from torchdmd.stages.autoencoder import Autoencoder

_WIDTH = 3.0  # in median distances, like the next
_ROUNDED = 0.01  # The kernel's peak is blunted over so much, so that it has a gradient.
_ROUNDS = 2
_PENALTY = 1e-3
_WEAKEST = 1e-4  # of the first component's variance
_KEPT_FITS = 8
_HELD_OUT = 8  # One window in so many chooses between a kernel and a network.
_GOOD_ENOUGH = 0.02  # With a kernel's RMSE of z below this, no network is tried.
_SAMPLED = 512  # windows that give the median distance


class Windows(NamedTuple):
    sensors: Tensor  # (..., T, sensors), in standard units
    conditions: Tensor  # the inputs that acted within each, and the parameters, (..., c)

    def latent(self, autoencoder: Autoencoder) -> Tensor:
        seen = autoencoder.encoder_inputs(self.sensors, self.conditions[:, None])
        return autoencoder.latent_of(seen[:, 0])

    def without(self, failed: Tensor) -> Tensor:
        """All else that they hold, as rows."""
        return torch.cat([self.sensors[..., ~failed].flatten(1), self.conditions], 1).double()


class StandIns:
    """The latest fits. Each takes seconds, and a sensor fails for many calls."""

    def __init__(self) -> None:
        self._fits: list[_StandIn] = []

    def estimate(self, known: Tensor, known_z: Tensor, rows: Tensor) -> Tensor:
        """The z of `rows`, from the `known` rows of the same sensors."""
        fit = next((each for each in self._fits if each.is_of(known, known_z)), None)
        if fit is None:
            with fitting(known.device):
                fit = _StandIn(known.clone(), known_z.clone())
            self._fits = [fit, *self._fits[: _KEPT_FITS - 1]]
        return fit.at(rows)

    def __getstate__(self) -> dict[str, object]:
        return {"_fits": []}


class FailedSensors(Model):
    """Whole windows that the model has made, and the fits to them."""

    sensors: Tensor  # see `Windows`, for both
    conditions: Tensor
    z: Tensor  # of each; or empty, for windows that the encoder can read

    def __init__(self) -> None:
        super().__init__()
        self._stand_ins = StandIns()
        self._declare("sensors", "conditions", "z")

    def adopt(self, known: Windows, z: Tensor) -> None:
        """The encoder would stray on them: it magnifies faint components, which they get wrong."""
        self._store(sensors=known.sensors.float(), conditions=known.conditions.float(), z=z)

    def latent(self, windows: Windows, autoencoder: Autoencoder) -> Tensor:
        """The z of windows with NaN."""
        batch = torch.broadcast_shapes(windows.sensors.shape[:-2], windows.conditions.shape[:-1])
        sensors, has_failed = _bridged(windows.sensors.expand(*batch, -1, -1).flatten(0, -3))
        windows = Windows(sensors, windows.conditions.expand(*batch, -1).flatten(0, -2))
        known = Windows(self.sensors, self.conditions)
        z = windows.latent(autoencoder)
        known_z = self.z if self.z.numel() else known.latent(autoencoder)
        for failed in has_failed.unique(dim=0):
            if failed.any():
                which = (has_failed == failed).all(1).nonzero()[:, 0]
                rows = windows.without(failed)[which]
                found = self._stand_ins.estimate(known.without(failed), known_z, rows)
                z = z.index_copy(0, which, found)
        return z.unflatten(0, batch)


def _bridged(windows: Tensor) -> tuple[Tensor, Tensor]:
    """Windows (count, T, sensors) with lines across their holes; and which sensors have failed.

    One has failed if it has under half of its values, unless none has more.
    """
    seen = (~windows.isnan()).sum(1)
    has_failed = (2 * seen < windows.shape[1]) & (seen < seen.amax(1, keepdim=True))
    columns = filled_in_time(windows.transpose(0, 1).flatten(1))
    return columns.unflatten(1, (len(windows), -1)).transpose(0, 1), has_failed


class _StandIn:
    """A kernel fit bears noise better, and a network follows sharp fronts better."""

    def __init__(self, x: Tensor, y: Tensor) -> None:
        self._x = x
        self._y = y
        self._fits: list[_KernelFit | SensorNetwork]
        network = _better_network(x, y)
        if network is None:
            self._fits = [_KernelFit(x, y)]
        else:  # A second one sees the last windows too, and their mean depends less on chance.
            self._fits = [network, SensorNetwork(x, y)]

    def is_of(self, x: Tensor, y: Tensor) -> bool:
        return self._y.dtype == y.dtype and self._x.equal(x) and self._y.equal(y)

    def at(self, rows: Tensor) -> Tensor:
        estimates = torch.stack([fit.at(rows) for fit in self._fits])
        return estimates.mean(0).to(self._y.dtype)


def _better_network(x: Tensor, y: Tensor) -> SensorNetwork | None:
    """If one beats a kernel fit on the last windows, which neither has seen."""
    seen = len(x) - len(x) // _HELD_OUT
    if seen == len(x):
        return None

    def error_of(fit: "_KernelFit | SensorNetwork") -> float:
        return float((fit.at(x[seen:]) - y[seen:]).square().mean().sqrt())

    of_the_kernel = error_of(_KernelFit(x[:seen], y[:seen]))
    if of_the_kernel < _GOOD_ENOUGH:
        return None
    network = SensorNetwork(x[:seen], y[:seen])
    return network if error_of(network) < of_the_kernel else None


class _KernelFit:
    """Weak components of x are raised halfway to the strongest, as the encoder's are.

    Each round then stretches the directions along which the last fit changed most, as in the
    recursive feature machines of Radhakrishnan et al.
    """

    def __init__(self, x: Tensor, y: Tensor) -> None:
        self._mean = x.mean(0)
        projection = partial_whitener(x, _WEAKEST, share=0.5)
        components = (x - self._mean) @ projection
        metric = identity(x.shape[1], x)
        for _ in range(_ROUNDS):
            slopes = _LaplaceFit(components @ metric, y).slopes() @ metric.mT
            sizes, directions = torch.linalg.eigh(slopes.mT @ slopes)
            metric = directions * sizes.clamp(min=0).sqrt()
        self._projection = projection @ metric
        self._fit = _LaplaceFit(components @ metric, y)

    def at(self, rows: Tensor) -> Tensor:
        return self._fit.at((rows - self._mean) @ self._projection)


class _LaplaceFit:
    """Its kernel has a linear term too, which reaches where no known window is near."""

    def __init__(self, x: Tensor, y: Tensor) -> None:
        self._unit = math.sqrt(squared_distances(x[:_SAMPLED], x[:_SAMPLED]).median()) or 1.0
        self._x = x / self._unit
        self._weights = dual(self._kernel(self._x), y.double(), _PENALTY)

    def at(self, rows: Tensor) -> Tensor:
        return self._kernel(rows / self._unit) @ self._weights

    def slopes(self) -> Tensor:
        """The gradients of all outputs at some of the known points, as rows, up to a factor."""
        points = spread_over(self._x, _SAMPLED // 2)
        distances = self._distances(points)
        pulls = (distances / -_WIDTH).exp() / (_WIDTH * distances)
        weighted = self._weights[:, :, None] * self._x[:, None]  # (known, outputs, columns)
        towards_the_known = torch.tensordot(pulls, weighted, 1) + weighted.sum(0)
        from_the_points = (pulls @ self._weights)[..., None] * points[:, None]
        return (towards_the_known - from_the_points).flatten(0, 1)

    def _distances(self, rows: Tensor) -> Tensor:
        return (squared_distances(rows, self._x) + _ROUNDED**2).sqrt()

    def _kernel(self, rows: Tensor) -> Tensor:
        return (self._distances(rows) / -_WIDTH).exp() + 1 + rows @ self._x.mT
