"""Train a neural encoder whose latent dynamics are fitted in closed form."""

from torchdmd.lightning.callback import SpectrumLogger
from torchdmd.lightning.data import TrajectoryDataModule
from torchdmd.lightning.learned_module import LearnedDMD
from torchdmd.lightning.module import KoopmanAutoencoder
from torchdmd.networks.convolutional import ConvDecoder, ConvEncoder
from torchdmd.networks.mlp import MLP
from torchdmd.report.tensorboard import log_spectrum
from torchdmd.training.recipe import Recipe

__all__ = [
    "MLP",
    "ConvDecoder",
    "ConvEncoder",
    "KoopmanAutoencoder",
    "LearnedDMD",
    "Recipe",
    "SpectrumLogger",
    "TrajectoryDataModule",
    "log_spectrum",
]
