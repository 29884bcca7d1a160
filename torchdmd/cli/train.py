"""`torchdmd train`: LightningCLI, with the bundled configs found by name."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the configs inside the package; a checkout has them beside it.
_CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def _find(name: str) -> str:
    path = Path(name)
    if path.is_file() or name.lstrip().startswith("{"):
        return name
    bundled = _CONFIGS / f"{path.name.removesuffix('.yaml')}.yaml"
    if path.parent in (Path(), Path("configs")) and bundled.is_file():
        return str(bundled)
    names = ", ".join(sorted(config.stem for config in _CONFIGS.glob("*.yaml")))
    raise ValueError(f"{name}: no such config. The bundled ones are {names}")


def run(arguments: list[str]) -> None:
    resolved = []
    for previous, argument in zip(["", *arguments], arguments, strict=False):
        if argument.startswith("--config="):
            argument = "--config=" + _find(argument.removeprefix("--config="))
        resolved.append(_find(argument) if previous in ("--config", "-c") else argument)

    from torchdmd.lightning.run import Experiment

    Experiment(resolved).execute()
