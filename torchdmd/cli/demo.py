"""`torchdmd demo`: simulate a cylinder wake, and fit its limit cycle as any file would be."""

from argparse import Namespace

import numpy as np

from torchdmd._support.atomic import replacing
from torchdmd.cli.console import say
from torchdmd.cli.fit import Analysis
from torchdmd.distributed.launch import Launch
from torchdmd.io.reader import read
from torchdmd.operators.low_rank import LowRankDMD
from torchdmd.systems import simulate_wake

_TRANSIENT, _RANK = 160, 13


def run(arguments: Namespace) -> None:
    arguments.out.mkdir(parents=True, exist_ok=True)
    wake, path = simulate_wake(), arguments.out / "wake.npz"
    fields = wake.vorticity[_TRANSIENT:].numpy()
    with replacing(path) as temporary:
        np.savez(temporary, vorticity=fields, time=wake.dt * np.arange(len(fields)))
    recording = read(path)
    analysis = Analysis(lambda: LowRankDMD(_RANK, "auto", dt=recording.dt), Launch("cpu"))
    result = analysis.run(path.name, recording, 0.25, arguments.out, recording.about({}))
    if result is not None:
        shedding = next(mode for mode in result.modes if mode.paired)
        say(f"\nVortices are shed at a Strouhal number of {shedding.frequency:.3f}.")
        say(
            f"Open {arguments.out / 'report.html'}, or modes.png, eigenvalues.png and forecast.png."
        )
        say(f"To do the same yourself: torchdmd fit {path} --rank {_RANK} --out {arguments.out}")
