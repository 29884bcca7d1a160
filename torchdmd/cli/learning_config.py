"""`torchdmd train` for a config with a `learn` section. It runs `fit --learn`."""

from pathlib import Path
from typing import Any

import numpy as np
from jsonargparse import ArgumentParser

from torchdmd._support.atomic import replacing, write_text
from torchdmd.systems.fields import FIELDS

_OPTIONS: dict[str, Any] = {
    "data.var": str,
    "data.time_axis": int,
    "data.time_column": str,
    "data.drop": str | int,
    "data.missing": str | float,
    "data.dt": float,
    "data.holdout": float,
    "data.inputs": str | int,
    "data.parameters": str,
    "learn.steps": int,
    "learn.sensors": list[int | str],
    "learn.effort": float,
    "learn.seed": int,
    "learn.device": str,
}


def flags_of_fit(arguments: list[str]) -> list[str]:
    parser = ArgumentParser(prog="torchdmd train")
    parser.add_argument("-c", "--config", action="config")
    parser.add_argument("--out", type=str, required=True, help="The folder for all results.")
    parser.add_argument(
        "--data.source", type=str, required=True, help=f"Files, or one of {', '.join(FIELDS)}."
    )
    parser.add_argument("--data.count", type=int | None, help="How much of that to simulate.")
    parser.add_argument(
        "--data.noise", type=float, default=0.0, help="Add this share of its spread."
    )
    parser.add_argument("--learn.fallback", type=bool, default=True)
    for name, kind in _OPTIONS.items():
        parser.add_argument(f"--{name}", type=kind | None, help="As in torchdmd fit --learn.")
    config = parser.parse_args(arguments)
    source, out, flags = config["data.source"], Path(config["out"]), []
    if source in FIELDS:
        source, *flags = _simulated(
            source, config["data.count"], config["data.noise"], out / "data"
        )
    elif config["data.noise"]:
        raise ValueError("noise is for simulated systems: your data has its own")
    for name in _OPTIONS:
        if (value := config[name]) is not None:
            text = ",".join(map(str, value)) if isinstance(value, list) else value
            flags.append(f"--{name.partition('.')[2].replace('_', '-')}={text}")
    flags += [] if config["learn.fallback"] else ["--no-fallback"]
    write_text(out / "config.yaml", parser.dump(config))
    return ["fit", source, "--learn", "--out", str(out), *flags]


def _simulated(name: str, count: int | None, noise: float, folder: Path) -> list[str]:
    """Write the runs as a user's files would be, and give the flags that read them."""
    runs = FIELDS[name](*[count] * bool(count))
    states = runs.states.astype(np.float32)
    if noise:
        states += (
            noise
            * states.std()
            * np.random.default_rng(0).standard_normal(states.shape, np.float32)
        )
    flags = [str(folder / f"{name}.npy"), "--runs"]
    arrays = {
        name: states,
        "inputs": None if runs.inputs is None else runs.inputs[0],
        "parameters": runs.parameters,
    }
    for key, values in arrays.items():
        if values is not None:
            with replacing(folder / f"{key}.npy") as temporary:
                np.save(temporary, values)
            flags += [f"--{key}={folder / key}.npy"] * (key != name)
    return flags
