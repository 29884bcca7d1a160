"""Train a neural encoder whose latent dynamics are fitted in closed form."""

from torchdmd.lightning.callback import SpectrumLogger
from torchdmd.lightning.data import TrajectoryDataModule
from torchdmd.lightning.learning.module import LearnedDMD
from torchdmd.lightning.learning.recipe import Recipe
from torchdmd.lightning.module import KoopmanAutoencoder
from torchdmd.report.tensorboard import log_spectrum
from torchdmd.stages.networks import MLP, ConvDecoder, ConvEncoder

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
