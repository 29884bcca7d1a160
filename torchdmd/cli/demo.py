"""`torchdmd demo`: simulate a cylinder wake, and fit its limit cycle as any file would be."""

from argparse import Namespace

import numpy as np

from torchdmd.cli import results
from torchdmd.cli.console import say
from torchdmd.cli.fit import Analysis
from torchdmd.distributed.launch import Launch
from torchdmd.io.outputs import Outputs
from torchdmd.io.reader import read
from torchdmd.operators.low_rank import LowRankDMD
from torchdmd.systems import simulate_wake

_TRANSIENT, _RANK = 160, 13
_DATA = "wake.npz"


def run(arguments: Namespace) -> None:
    with Outputs(arguments.out, [*results.NAMES, _DATA]).claimed():
        _demonstrate(arguments)


def _demonstrate(arguments: Namespace) -> None:
    wake, path = simulate_wake(), arguments.out / _DATA
    fields = wake.vorticity[_TRANSIENT:].numpy()
    with Outputs(arguments.out, [_DATA]).staging() as folder:
        np.savez(folder / _DATA, vorticity=fields, time=wake.dt * np.arange(len(fields)))
    recording = read(path)
    analysis = Analysis(lambda: LowRankDMD(_RANK, dt=recording.dt), Launch("cpu"))
    result = analysis.run(path.name, recording, 0.25, arguments.out, recording.about({}))
    if result is not None:
        shedding = next(mode for mode in result.modes if mode.paired)
        say(f"\nVortices are shed at a Strouhal number of {shedding.frequency:.3f}.")
        say(
            f"Open {arguments.out / 'report.html'}, or modes.png, eigenvalues.png and forecast.png."
        )
        say(f"To do the same yourself: torchdmd fit {path} --rank {_RANK} --out {arguments.out}")
