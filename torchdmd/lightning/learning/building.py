"""An untrained model that suits a task."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchdmd._support.tensors import fitting
from torchdmd.lightning.learning import choices, reduction
from torchdmd.lightning.learning.task import Task
from torchdmd.linalg.snapshots import Snapshots
from torchdmd.linalg.spread import Spread
from torchdmd.models.learned import LearnedModel
from torchdmd.models.members import SEPARATE_FEATURES
from torchdmd.operators.lifted_dynamics import LiftedDynamics
from torchdmd.stages import POD, Scale, shifts
from torchdmd.stages.autoencoder import Autoencoder
from torchdmd.stages.networks import MLP
from torchdmd.stages.observed import Observed

Encoder = Callable[[int, int], nn.Module]
_FIELD_DELAYS, _TABLE_DELAYS = (1, 2, 3, 4, 6, 8), (1, 2, 3, 4, 6, 8, 12, 16, 24)
_SENSOR_DELAYS = 16
_NOISY, _DELAYS_IN_NOISE = 1e-4, 4  # Above this share of noise, a window averages some of it away.
_FEW_ROWS = 2000


class Capacity(NamedTuple):
    name: str
    dictionary: int  # how many features
    hidden: int  # the width of the encoder
    ridge: float
    decoder_ridge: float
    most_latent: int
    table_delays: int  # the fewest, for data that is no field


_FULL = Capacity("full", 96, 64, 1e-8, 1e-6, 20, 1)
_SMALL = Capacity("small", 24, 16, 1e-3, 1e-3, 8, 8)  # Few rows may be too few for the full one.


class Built(NamedTuple):
    model: LearnedModel
    capacity: Capacity
    stride: int
    lost: float  # the variance outside the modes
    variance: float  # in all


def build(task: Task, encoder: Encoder | None) -> list[Built]:
    """The models to train. They share their linear stages."""
    with fitting(task.device):
        stages, axes, noise, lost = _linear_stages(task)
        (states, controls), field = task.training(), len(stages) > 1
        mean = unit = task.parameters.new_zeros(0)
        spread = Spread(mean.new_ones(1), mean, mean)
        if controls is not None:
            spread = Spread.of(states.like(torch.cat(controls)))
            mean, unit = spread.mean, spread.deviation(torch.float32)

        def reduced(states: Snapshots, controls: list[Tensor] | None) -> choices.Part:
            targets = _through(stages, states)
            seen = _through(stages[:1], states, task.sensors) if task.sensors else targets
            scaled = [(u - mean) / unit for u in controls or []]
            return choices.Part(seen, targets, scaled or [x[:, :0] for x in targets])

        training, reach = reduced(states, controls), task.reach
        stride = 1 if task.inputs else choices.stride(training.targets, task.steps)
        variance = lost + float(torch.cat(training.targets).var(0).sum())
        delays = min(_SENSOR_DELAYS, reach)
        if not task.sensors:
            least = min(_DELAYS_IN_NOISE if noise > _NOISY else 1, reach)
            allowed = [d for d in (_TABLE_DELAYS, _FIELD_DELAYS)[field] if least <= d <= reach]
            validation = reduced(*task.validation(allowed[-1]))
            delays = max(choices.delays(training, validation, allowed, stride, field), least)

    built, shape = [], list(task.layout.shape) if task.layout.kept is None else None
    for capacity in (_FULL, _SMALL) if states.rows < _FEW_ROWS and not axes else (_FULL,):
        context = delays if field else max(delays, min(capacity.table_delays, reach))
        coder = _autoencoder(task, training, context, capacity, encoder)
        operator = LiftedDynamics(
            coder.latent, len(mean), capacity.dictionary, capacity.ridge, task.dt
        )
        model = LearnedModel(
            *stages, coder, operator=operator, shape=shape, sensors=task.sensors, shift_axes=axes
        )
        model.to(task.device).mark_fitted(states.features, len(mean), states.dtype, task.device)
        model.scale_controls(spread, task.parameters)
        built.append(Built(model, capacity, stride, lost, variance))
    return built


def _autoencoder(
    task: Task, training: choices.Part, delays: int, capacity: Capacity, encoder: Encoder | None
) -> Autoencoder:
    with fitting(task.device):
        projection, sizes = choices.projection(training.seen, delays)
        lags = 1 if task.sensors else delays
        whole = choices.projection(training.targets, lags)[0]
        latent = choices.latent_size(choices.components(training.targets, whole, lags))
    inputs = 0 if task.inputs is None else task.inputs[0].shape[1]
    seen = len(sizes) + (delays - 1) * inputs + task.parameters.shape[1]
    latent, hidden = min(latent, seen, capacity.most_latent), capacity.hidden
    hidden *= 2 if task.sensors else 1
    network = MLP(seen, latent, (hidden, hidden)) if encoder is None else encoder(seen, latent)
    if not isinstance(network, nn.Module):
        raise ValueError(f"expected encoder(inputs, outputs) to give a module, got {network!r}")
    width = min(max(3 * training.targets[0].shape[1] // 2, 96), 224)
    coder = Autoencoder(network, delays, seen, latent, width).to(task.device)
    coder.start_from(projection.float(), sizes.float())
    return coder


def _linear_stages(task: Task) -> tuple[list[Any], list[int], float, float]:
    """The stages; the axes to shift along; the share of noise; and the variance left out."""
    states, layout = task.training()[0], task.layout
    spread = Spread.of(states)
    level, unit = reduction.pooled(
        spread, reduction.variables(spread, layout, states.dtype), states.dtype
    )
    if not (spread.deviation(states.dtype) != spread.mean.abs() + (spread.mean == 0)).any():
        raise ValueError("the snapshots are constant: there are no dynamics to learn")
    scale = Scale(unit, center=True)
    scale.fit_encode(Observed(states))
    if states.features <= SEPARATE_FEATURES:
        return [scale], [], 0.0, 0.0
    axes: list[int] = []
    # An input may act at one place, and a mask or a mesh has no shifts.
    if task.inputs is None and layout.kept is None and layout.mesh is None and layout.names is None:
        fitted, held = (part.standardised(unit, level) for part in (states, task.validation()[0]))
        axes = shifts.symmetric_axes(fitted, held, layout.shape)
    copies = list(shifts.shifted(states, layout.shape, axes))
    parts = [part for copy in copies for part in copy.parts]
    rows = Snapshots(parts, list(states.lengths or []) * len(copies), states.dtype, states.device)
    modes, noise = reduction.leading_modes(rows.standardised(scale.unit, scale.mean))
    stage = POD(modes.basis.shape[1])
    stage.adopt(modes)
    return [scale, stage], axes, noise, float(modes.lost)


def _through(stages: list[Any], states: Snapshots, columns: Any = slice(None)) -> list[Tensor]:
    blocks = []
    for _, block in states.row_blocks("Reducing"):
        for stage in stages:
            block = stage.encode(block)
        blocks.append(block[:, columns])
    return list(torch.cat(blocks).split(list(states.lengths or [])))
