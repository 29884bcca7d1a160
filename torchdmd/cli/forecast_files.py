"""The files of one forecast: the one that `--out` names, its bounds, and ParaView's steps."""

import glob
import shutil
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from torchdmd._support.atomic import replacing
from torchdmd.io.outputs import Outputs
from torchdmd.io.paths import inputs_among
from torchdmd.io.vtk_writer import steps_folder
from torchdmd.io.writer import Forecast, check_suffix, write_forecast


class ForecastFiles:
    """The user has named `out`, so it may replace any file but an input. The others may not."""

    def __init__(self, out: Path) -> None:
        suffix = check_suffix(out)
        self._out = out
        self.bounds = [out.with_suffix(f".{side}{out.suffix}") for side in ("lower", "upper")]
        patterns = [glob.escape(path.name) for path in self.bounds]
        if suffix == ".pvd":
            folders = (steps_folder(path) for path in (out, *self.bounds))
            patterns += [f"{glob.escape(folder)}/{'[0-9]' * 6}.vtu" for folder in folders]
        self._others = Outputs(out.parent, patterns, ledger=out.name)

    def require_room(self, arguments: Namespace) -> None:
        """Refuse to replace what the command reads, or a stranger's file."""
        named = (arguments.model, arguments.inputs, arguments.past_inputs, arguments.parameters)
        sources = [*arguments.data, *(str(path) for path in named if path is not None)]
        if inputs := inputs_among([self._out, *self._others.present()], sources):
            raise ValueError(f"--out would overwrite an input, {inputs[0]}: choose another name")
        self._others.require_ours()

    def write(self, forecasts: Sequence[Forecast]) -> None:
        """The forecast, and then any bounds. Those of an earlier one go."""
        with replacing(self._out) as temporary, self._others.staging() as folder:
            for forecast, path in zip(forecasts, [self._out, *self.bounds], strict=False):
                write_forecast(forecast, folder / path.name)
            shutil.move(folder / self._out.name, temporary)
