"""A small model of every kind, and all that a user can read off it."""

import lightning
import numpy as np
import pytest
import torch

import torchdmd
from tests.helpers import relative, waves
from torchdmd import (
    DelayDMD,
    DMDLayer,
    ExtendedDMD,
    KernelDMD,
    LowRankDMD,
    MultiresolutionDMD,
    ParametricDMD,
)
from torchdmd.dictionaries import Polynomial, RadialBasis
from torchdmd.lightning import KoopmanAutoencoder, TrajectoryDataModule

UNFITTED = {
    "scaled": lambda: LowRankDMD(3, 1e-6, center=True, scale="std", max_radius=0.95),
    "kept": lambda: DelayDMD(3, 4, 0, dt=0.5, center=True),
    "delay_scaled_forced": lambda: DelayDMD(3, 5, "auto", center=True, scale="std"),
    "horizon_forced": lambda: DelayDMD(4, 4, 1e-6, 0.5, horizon=3, center=True, scale=[1, 2, 3]),
    "horizon_shared_forced": lambda: DelayDMD(6, 4, 0, horizon=6, shared=True, scale="std"),
    "horizon_window": lambda: DelayDMD(5, 4, "auto", horizon=4, center="window"),
    "lifted_forced": lambda: ExtendedDMD(Polynomial(2), 8, "auto", delays=2, scale="std"),
    "relifted_forced": lambda: ExtendedDMD(RadialBasis(6), ridge="auto", delays=2, relift=True),
    "kernel_relifted": lambda: KernelDMD("laplacian", 9, 1e-4, nystrom=15, relift=True),
    "kernel_scaled": lambda: KernelDMD("rbf", 5, 1e-6, 0.5, nystrom=12, delays=2, scale="std"),
    "layer_forced": lambda: DMDLayer(3, 2, inputs=1, horizon=2, learn_ridge=True).double(),
    "parametric": lambda: ParametricDMD(2, dt=0.5, center=True, scale="std"),
    "multiresolution": lambda: MultiresolutionDMD(4, 2, dt=0.5),
}
MERGED = ("Ensemble", "Blend", "ValidatedChain", "LearnedModel", "LocalModel")  # See the changelog.
SELECTED = ("select_table", "select_field", "select_chaos", "select_forced")
TRAINED = {
    "trained_state": {"keep_state": True, "delays": 2},
    "trained_forced": {"delays": 2, "inputs": 1},
    "trained_conv": {"network": "conv"},
    "trained_vamp": {"loss": "vamp2"},
}


def data(name):
    """States, and any inputs."""
    rng, t = np.random.default_rng(1), np.arange(80)[:, None]
    x = waves(80, 3, noise=0.05)[0] + 1
    if name == "select_field":
        x = waves(16, 34, noise=0.3)[0]
    elif name == "trained_conv":
        x = waves(80, 36, noise=0.3)[0]
    elif name == "select_table":
        x = np.exp(
            0.02 * t + 0.3 * np.sin(np.pi * t / 6 + [0, 1]) + 0.05 * rng.normal(size=(80, 2))
        )
    elif name == "select_chaos":
        x = np.full((80, 1), 0.3)
        for row in range(79):
            x[row + 1] = 3.9 * x[row] * (1 - x[row])
    u = torch.tensor(rng.standard_normal((90, 1))) if "forced" in name else None
    return torch.tensor(x), u


def fitted(name):
    x, u = data(name)
    u = None if u is None else u[:80]
    if name in SELECTED:
        return torchdmd.select(x, 4, u, 0.5, quiet=True)
    model = UNFITTED[name]()
    if name == "layer_forced":
        return model.recompute([(x[None], u[None])])
    if name == "parametric":
        return model.fit([waves(30, 3, [0.3 + p])[0] + p for p in (0, 0.1, 0.2)], [0, 1, 2])
    return model.fit(x).keep([0]) if name == "kept" else model.fit(x, inputs=u)


def trained(name, checkpoint):
    (x, u), options = data(name), TRAINED[name]
    source = x if u is None else torch.cat([x, u[:80]], 1)
    column = None if u is None else 3
    windows = TrajectoryDataModule(source, 4, 16, delays=options.get("delays", 1), inputs=column)
    shape = (6, 6) if name == "trained_conv" else 3
    module = KoopmanAutoencoder(shape, 3, ridge=1e-6, hidden=[4], **options)
    trainer = lightning.Trainer(max_epochs=2, logger=False, enable_checkpointing=False)
    trainer.fit(module, windows)
    trainer.save_checkpoint(checkpoint)
    return module.to_model()


def results(name, model):
    x, u = data(name)
    if name == "layer_forced":
        return {"forecast": model.eval()(x[None], 4, inputs=u[None]).detach()}
    if name == "multiresolution":
        return {"states": model.reconstruct(), "frequency": model.frequency, "stop": model.stop}
    model = model.model(0.5) if name == "parametric" else model
    spectrum = model.spectrum()
    found = {
        "forecast": model.forecast(x, 7, u),
        "frequency": spectrum.frequency.abs().sort().values,
        "modal sum": spectrum.modes @ (spectrum.eigenvalues * model.amplitudes(x)),
        "operator": model.R @ model.L.mT,
        "scale": model.fitted_scale.double(),
        "described": model.describe(),
    }
    if name not in ("parametric", "kept"):
        found["error"] = model.squared_error
    if name in SELECTED:
        found["interval"] = model.interval(x, 4, u)[0]
        del found["operator"]  # It is in coordinates whose signs are free.
    elif "horizon" not in name:
        x0 = x[-model.context :] if model.context > 1 else x[-1]
        found["call"] = model(x0, 3, inputs=None if u is None else u[:3])
    return found


def assert_same(found, expected, tolerance):
    if isinstance(expected, dict):
        for key, value in expected.items():
            if key == "model" and value in MERGED:
                assert found[key] in ("Mixture", "LearnedModel")
            else:
                assert_same(found[key], value, tolerance)
    elif isinstance(expected, list):
        for ours, theirs in zip(found, expected, strict=True):
            assert_same(ours, theirs, tolerance)
    elif isinstance(expected, torch.Tensor):
        assert found.shape == expected.shape
        assert torch.equal(found, expected) or relative(found, expected) < tolerance
    else:
        assert found == expected or found == pytest.approx(expected, rel=tolerance)


def record_kinds(folder):
    folder.mkdir()
    for name in (*UNFITTED, *SELECTED, *TRAINED):
        torch.manual_seed(0)
        model = trained(name, folder / f"{name}.ckpt") if name in TRAINED else fitted(name)
        torchdmd.save(model, folder / f"{name}.pt")
        saved = {"results": results(name, model), "state_dict": model.state_dict()}
        torch.save(saved, folder / f"{name}.expected.pt")
