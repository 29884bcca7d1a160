"""A state dict of format 3 in a model that was learned again, perhaps with other sizes."""

from collections.abc import Mapping

from torch import Tensor, nn

from torchdmd.models.learned import LearnedModel
from torchdmd.operators.lifted_dynamics import LiftedDynamics
from torchdmd.stages.autoencoder import Autoencoder
from torchdmd.stages.networks import MLP

_MOST_DELAYS = 24
_WINDOW_COLUMNS = 256
_FEWEST_COLUMNS = 8


def take_sizes(model: LearnedModel, state: Mapping[str, Tensor]) -> None:
    """Give it networks like those of the state dict. A user's own keep their sizes anyway."""
    linear = model.linear_stages
    last = f"stages.{len(linear)}."
    own, old = model.autoencoder, model.operator
    if not isinstance(own.encoder, MLP) or last + "projection" not in state:
        return
    latent, seen = state[last + "linear_path.weight"].shape
    width, sine_count = state[last + "hidden.weight"].shape
    hidden = len(state[last + "encoder.layers.0.weight"])
    dictionary_width = len(state["operator.second.weight"])
    saved = (_delays(model, state, last), seen, latent, width, sine_count, hidden, dictionary_width)
    present = (model.context, own.seen, own.latent, own.width, own.sine_count)
    if saved == (*present, own.encoder.hidden[0], old.width) and model.increments is None:
        return
    encoder = MLP(seen, latent, [hidden] * 2)
    autoencoder = Autoencoder(encoder, saved[0], seen, latent, width, sine_count, own.reads_sensors)
    operator = LiftedDynamics(latent, old.controls, dictionary_width, old.ridge, old.dt, old.relift)
    for part in (autoencoder, operator):
        part.to(own.sines.weight).train(model.training).requires_grad_(
            own.sines.weight.requires_grad
        )
    model.stages = nn.ModuleList([*linear, autoencoder])
    model.operator = operator


def _delays(model: LearnedModel, state: Mapping[str, Tensor], last: str) -> int:
    """Those that give the saved sizes by the rules of that release; if several do, the model's."""
    values, components = state[last + "projection"].shape
    parameters = state["known"].shape[1]
    inputs = state["_like"].shape[2] - parameters
    past_inputs = state[last + "linear_path.weight"].shape[1] - components - parameters
    available = len(model.sensors or []) or state[last + "last_layer"].shape[1]
    for delays in (model.context, *range(1, _MOST_DELAYS + 1)):
        columns = min(available, max(_WINDOW_COLUMNS // delays, _FEWEST_COLUMNS))
        if delays * columns == values and (delays - 1) * inputs == past_inputs:
            return delays
    return model.context
