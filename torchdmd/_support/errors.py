"""Our warning and error classes, and imports that name their install command."""

import importlib
import signal
import warnings
from types import ModuleType


class NumericalWarning(UserWarning):
    """A result was returned, but is less accurate or less converged than was asked."""


class UnfamiliarWarning(NumericalWarning):
    """A history or an input lies far outside the training data."""


class NotFittedError(ValueError, RuntimeError):
    """A model was used before it was fitted."""


class NonFiniteError(ValueError):
    """Values that must be finite hold NaN or inf."""


class ForecastOverflowError(ValueError):
    """A forecast grew beyond what floating point holds."""


class Terminated(SystemExit):
    """The process got SIGTERM. Its status is 143, as a shell reports that signal."""

    status = 128 + signal.SIGTERM

    def __init__(self) -> None:
        super().__init__(self.status)


def warn(message: str, category: type[NumericalWarning] = NumericalWarning) -> None:
    warnings.warn(message, category, stacklevel=3)


def require(package: str, purpose: str, *, extra: bool = False) -> ModuleType:
    """Import an optional package, which may be one of the `extra` for file formats."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        name = package.partition(".")[0]
        command = f"pip install {name.replace('_', '-')}"
        command += '; or, with all readers, in torchdmd\'s folder: pip install ".[formats]"' * extra
        raise ImportError(
            f"{purpose} needs the package {name}. Install it with: {command}"
        ) from error


class DivergedError(ValueError):
    """Training cannot recover."""
