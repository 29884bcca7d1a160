"""`torchdmd train`: LightningCLI, with the bundled configs found by name."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the configs inside the package; a checkout has them beside it.
_CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def _find(name: str) -> str:
    path = Path(name)
    if path.is_file() or name.lstrip().startswith("{"):
        return name
    bundled = {
        each.stem: each
        for folder in (".", "learned")
        for each in (_CONFIGS / folder).glob("*.yaml")
    }
    stem = path.name.removesuffix(".yaml")
    if path.parent in (Path(), Path("configs"), Path("configs/learned")) and stem in bundled:
        return str(bundled[stem])
    raise ValueError(f"{name}: no such config. The bundled ones are {', '.join(sorted(bundled))}")


def _with_paths(arguments: list[str]) -> list[str]:
    """The arguments, with the paths of any bundled configs in place of their names."""
    words = []
    for argument in arguments:
        words += argument.split("=", 1) if argument.startswith("--config=") else [argument]
    for place, word in enumerate(words[:-1]):
        if word in ("--config", "-c"):
            words[place + 1] = _find(words[place + 1])
    return words


def run(arguments: list[str]) -> None:
    resolved = _with_paths(arguments)  # A wrong name should not wait for Lightning's import.

    from torchdmd.cli import learning_config
    from torchdmd.io.outputs import Outputs
    from torchdmd.lightning.command_line import CommandLine
    from torchdmd.lightning.experiment import FILES, Experiment

    command = CommandLine(resolved)
    if command.changed("learn"):
        learning_config.run(command)
    else:
        with Outputs(Path(command.config["out"]), FILES).claimed():
            Experiment(command).execute()
