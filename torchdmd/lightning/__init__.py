"""Train a neural encoder whose latent dynamics are fitted in closed form."""

from torchdmd.lightning.callback import SpectrumLogger
from torchdmd.lightning.data import TrajectoryDataModule
from torchdmd.lightning.module import KoopmanAutoencoder
from torchdmd.modules.networks import MLP, ConvDecoder, ConvEncoder
from torchdmd.report.tensorboard import log_spectrum

__all__ = [
    "MLP",
    "ConvDecoder",
    "ConvEncoder",
    "KoopmanAutoencoder",
    "SpectrumLogger",
    "TrajectoryDataModule",
    "log_spectrum",
]
