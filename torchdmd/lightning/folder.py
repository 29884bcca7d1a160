"""What a run's folder already holds, and whether this run may go on from it."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from torchdmd._support.atomic import write_text
from torchdmd.io.legacy.checkpoints import has_scaling
from torchdmd.io.model_file import checked_content
from torchdmd.lightning.data import TrajectoryDataModule

Settings = Mapping[str, Any]


def step_of(checkpoint: str | Path | None) -> int:
    """That at which it was saved, or 0 if there is none."""
    if checkpoint is None or not Path(checkpoint).exists():
        return 0
    return read_checkpoint(checkpoint)["global_step"]


def read_checkpoint(path: str | Path) -> dict[str, Any]:
    try:
        content = checked_content(path, "a checkpoint")
    except ValueError as error:
        raise ValueError(f"{error}. Remove it to train without it") from error
    if not isinstance(content, dict) or not {"state_dict", "global_step"} <= content.keys():
        raise ValueError(f"{path} is not a checkpoint of a Lightning Trainer")
    return content


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.last = path / "checkpoints" / "last.ckpt"
        self.best = path / "checkpoints" / "best.ckpt"
        self._settings = path / "config.yaml"
        self._digest = path / "data.sha256"
        self._metrics = path / "metrics.json"

    def require_same(
        self,
        settings: Settings,
        data: TrajectoryDataModule,
        way_out: str,
        defaults: Settings | None = None,
    ) -> None:
        """Refuse a run here with other data, or with other values in these sections of settings.

        A setting that is newer than that run had its value in `defaults`.
        """
        if self.last.exists() and self._settings.exists():
            section = self._other_section(settings, defaults or {})
            if section is not None:
                raise ValueError(
                    f"{self.path} holds a run with other {section} settings: {way_out}"
                )
        if data.digest is not None and not self._has(data):
            raise ValueError(f"{self.path} holds a run on other data, or it has changed: {way_out}")

    def record(self, settings: str, data: TrajectoryDataModule) -> None:
        """`settings` are YAML."""
        write_text(self._settings, settings)
        if data.digest is not None:
            write_text(self._digest, data.digest + "\n")

    def record_metrics(self, metrics: Mapping[str, Any], step: int) -> None:
        """They mark the run as finished, with the settings that are recorded."""
        marks = {"training_steps": step, "settings_sha256": self._settings_digest()}
        write_text(self._metrics, json.dumps({**metrics, **marks}, indent=2) + "\n")

    def metrics_at(self, step: int) -> dict[str, Any] | None:
        """Those of a run that was finished after so many steps."""
        metrics = self._read_metrics()
        return metrics if metrics.get("training_steps") == step else None

    def metrics_with(self, settings: Settings, defaults: Settings) -> dict[str, Any] | None:
        """Those of a run that was finished with just these settings, and not taken further."""
        metrics = self._read_metrics()
        if not metrics or not self.last.exists() or not self._settings.exists():
            return None
        if metrics.get("settings_sha256") != self._settings_digest():
            return None
        if self._other_section(settings, defaults) is not None:
            return None
        return metrics if step_of(self.last) <= metrics["training_steps"] else None

    def _other_section(self, settings: Settings, defaults: Settings) -> str | None:
        """The first in which the recorded settings differ."""
        recorded = yaml.safe_load(self._settings.read_text("utf-8"))
        for section, now in settings.items():
            before, default = recorded.get(section), defaults.get(section)
            if isinstance(before, dict) and isinstance(default, dict) and isinstance(now, dict):
                before = {name: default[name] for name in now if name in default} | before
            if before != now:
                return section
        return None

    def _has(self, data: TrajectoryDataModule) -> bool:
        if self._digest.exists():
            used = self.last.exists() or (self.path / "model.pt").exists()
            return not used or self._digest.read_text("utf-8").strip() == data.digest
        if not self.last.exists():
            return True
        return has_scaling(
            read_checkpoint(self.last),
            data.shift.repeat(data.delays),
            data.scale.repeat(data.delays),
        )

    def _settings_digest(self) -> str:
        """Of all but the folder, which may be moved."""
        settings = yaml.safe_load(self._settings.read_text("utf-8")) | {"out": None}
        content = json.dumps(settings, sort_keys=True, default=str)
        return hashlib.sha256(content.encode()).hexdigest()

    def _read_metrics(self) -> dict[str, Any]:
        has_a_model = any((self.path / name).exists() for name in ("model.pt", "state_dict.pt"))
        if not has_a_model or not self._metrics.exists():
            return {}
        return json.loads(self._metrics.read_text("utf-8"))
