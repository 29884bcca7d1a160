"""Record what a release promises: `python -m tests.compatibility.record FOLDER`.

Run it once on the released code. The folder is never written again.
"""

import sys
from pathlib import Path

import numpy as np
import torch

import torchdmd
from tests.compatibility.kinds import record_kinds
from tests.compatibility.learned import record_learned
from tests.compatibility.learned_since_4 import record_since_4
from tests.helpers import waves
from torchdmd import DelayDMD, DMDLayer, ExtendedDMD, KernelDMD, LowRankDMD
from torchdmd.cli.main import main
from torchdmd.dictionaries import Polynomial, RadialBasis, RandomFourier

BUILDERS = {
    "linear": lambda: LowRankDMD(3, "auto", dt=0.5),
    "centred": lambda: LowRankDMD(3, center=True),
    "forced": lambda: LowRankDMD(3, 1e-6, center=True),
    "streamed": lambda: LowRankDMD(3, center=True),
    "optimized": lambda: LowRankDMD(2, method="optimized"),
    "delay": lambda: DelayDMD(3, 4, center=True),
    "delay_forced": lambda: DelayDMD(3, 4),
    "polynomial": lambda: ExtendedDMD(Polynomial(2), 6, "auto"),
    "radial": lambda: ExtendedDMD(RadialBasis(5), 6, 1e-6),
    "fourier": lambda: ExtendedDMD(RandomFourier(5), 6, 1e-6),
    "kernel": lambda: KernelDMD("rbf", 4, nystrom=12),
    "layer": lambda: DMDLayer(3, 2).double(),
}
TRAINING = [
    *("train", "--config", "duffing", "--data.count", "100", "--model.latent", "3"),
    *("--model.hidden", "[4]", "--trainer.logger", "false"),
]
STATES = torch.tensor(waves(40, 3, noise=0.05)[0]) + 1
INPUTS = torch.tensor(np.random.default_rng(1).standard_normal((40, 1)))


def use(name, model):
    """The forecast of a model, by the first release's calls."""
    if name == "layer":
        return model.eval()(STATES[None, :5], 4)
    forcing = {"inputs": INPUTS[:4]} if "forced" in name else {}
    return model(STATES[:3] if "delay" in name else STATES[0], 4, **forcing)


def record(folder):
    folder.mkdir()
    forecasts, states = {}, {}
    for name, build in BUILDERS.items():
        model = build()
        if name == "layer":
            model(STATES[None], 1)
        elif name == "streamed":
            model.partial_fit(STATES[:20])
        else:
            model.fit(STATES, **{"inputs": INPUTS} if "forced" in name else {})
        torchdmd.save(model, folder / f"{name}.pt")
        forecasts[name], states[name] = use(name, model), model.state_dict()
    main([*TRAINING, "--trainer.max_epochs", "2", "--out", str(folder / "run")])
    record_kinds(folder / "kinds")
    record_learned(folder / "learned")
    for path in folder.rglob("*.ckpt"):  # Lightning records absolute paths.
        content = torch.load(path)
        for state in content["callbacks"].values():
            state.update({k: Path(v).name for k, v in state.items() if isinstance(v, str)})
            state["best_k_models"] = {Path(k).name: v for k, v in state["best_k_models"].items()}
        torch.save(content, path)
    record_since_4(folder / "learned_since_4")
    forecasts["run"] = torchdmd.load(folder / "run/model.pt")(STATES[0, :2], 4)
    torch.save({"forecasts": forecasts, "state_dicts": states}, folder / "expected.pt")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
