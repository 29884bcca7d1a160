"""`torchdmd train`: LightningCLI, with the bundled configs found by name."""

import re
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


def _resolved(arguments: list[str]) -> tuple[list[str], list[str]]:
    """The arguments with the paths of bundled configs; and all configs."""
    resolved, configs = list[str](), []
    for argument in arguments:
        for word in argument.split("=", 1) if argument.startswith("--config=") else [argument]:
            if resolved[-1:] in (["--config"], ["-c"]):
                configs.append(word := _find(word))
            resolved.append(word)
    return resolved, configs


def of_fit(arguments: list[str]) -> list[str] | None:
    """The flags of `fit --learn`, if the settings have a `learn` section."""
    resolved, configs = _resolved(arguments)
    texts = [
        Path(name).read_text("utf-8") if not name.lstrip().startswith("{") else name
        for name in configs
    ]
    in_config = any(re.search(r"""(?m)(^|[{,]\s*)["']?learn["']?\s*:""", text) for text in texts)
    if not in_config and not any(argument.startswith("--learn.") for argument in resolved):
        return None

    from torchdmd.cli.learning_config import flags_of_fit

    return flags_of_fit(resolved)


def run(arguments: list[str]) -> None:
    from torchdmd.lightning.run import Experiment

    Experiment(_resolved(arguments)[0]).execute()
