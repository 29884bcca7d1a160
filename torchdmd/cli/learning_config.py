"""`torchdmd train` for a config with a `learn` section: `fit --learn`, with its report."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml

from torchdmd._support.atomic import replacing, write_text
from torchdmd.cli import fit, results
from torchdmd.cli.flags import parser
from torchdmd.cli.learning import Configured
from torchdmd.data.sources import simulated_field, with_noise
from torchdmd.distributed.launch import is_first_process
from torchdmd.io.layout import Layout
from torchdmd.io.outputs import Outputs
from torchdmd.lightning.command_line import CommandLine
from torchdmd.lightning.devices import process_device
from torchdmd.systems.fields import FIELDS

_FLAGS_OF_FIT = (
    *("var", "time_axis", "time_column", "drop", "missing", "dt", "holdout", "inputs"),
    *("static", "parameters", "steps", "sensors", "effort", "seed", "device"),
)


def run(command: CommandLine) -> None:
    _refuse_what_learn_decides(command)
    out = Path(command.config["out"])
    configured = Configured(
        recipe=command.config["recipe"] or {}, trainer=command.trainer_options(changed_only=True)
    )
    with Outputs(out, [*results.NAMES, "config.yaml"]).claimed():
        arguments = parser().parse_args(flags_of_fit(command))
        write_text(out / "config.yaml", yaml.safe_dump(command.settings(), sort_keys=False))
        fit.fit_and_report(arguments, configured)


def flags_of_fit(command: CommandLine) -> list[str]:
    """A simulation is first written as a user's files would be."""
    settings = {"seed": command.config["seed_everything"]}
    settings |= command.changed("data") | command.changed("learn")
    trainer = command.config["trainer"]
    wanted = settings.get("device") or trainer["accelerator"]
    settings["device"] = process_device(str(wanted), trainer["devices"])
    out = Path(command.config["out"])
    source = settings.pop("source")
    count = settings.pop("count", None)
    noise = settings.pop("noise", 0.0)
    if isinstance(source, str) and source in FIELDS:
        flags = _simulated(source, count, noise, out)
    elif noise:
        raise ValueError("noise is for simulated systems: your data has its own")
    else:
        flags = [str(path) for path in source] if isinstance(source, list) else [str(source)]
    if not settings.pop("fallback", True):
        flags.append("--no-fallback")
    for name, value in settings.items():
        if name not in _FLAGS_OF_FIT:
            raise ValueError(f"with a learn section, data.{name} cannot be set: learn decides it")
        if value is not None:
            flags.append(f"--{name.replace('_', '-')}={_as_text(value)}")
    return ["fit", *flags, "--learn", "--out", str(out)]


def _as_text(value: Any) -> str:
    return ",".join(map(str, value)) if isinstance(value, list) else str(value)


def _refuse_what_learn_decides(command: CommandLine) -> None:
    others = [name for name in ("ckpt_path", "optimizer", "lr_scheduler") if command.config[name]]
    if not command.is_plain_learned_dmd:
        others.append("model of your own")
    if others:
        raise ValueError(
            f"a learn section takes no {others[0]}. Leave that section out, and give "
            "--model LearnedDMD and --data.steps"
        )


def _simulated(name: str, count: int | None, noise: float, out: Path) -> list[str]:
    """The flags that read its files."""
    runs = simulated_field(name, count)
    states = runs.states.astype(np.float32)
    if noise:
        flat = list(torch.from_numpy(states).flatten(2))
        noisy = with_noise(flat, Layout(states.shape[2:]), noise, seed=0)
        states = torch.stack(noisy).numpy().reshape(states.shape)
    flags = [_saved(states, out, name), "--runs"]
    if runs.inputs is not None:
        flags += ["--inputs", _saved(runs.inputs[0], out, "inputs")]
    if runs.parameters is not None:
        flags += ["--parameters", _saved(runs.parameters, out, "parameters")]
    return flags


def _saved(values: np.ndarray, out: Path, stem: str) -> str:
    name = f"data/{stem}.npy"
    if is_first_process():
        with Outputs(out, [name]).staging() as folder, replacing(folder / name) as temporary:
            np.save(temporary, values)
    return str(out / name)
