"""What a run's folder already holds, and whether this run may go on from it."""

import hashlib
import json
from pathlib import Path
from typing import Any

import torch
import yaml

from torchdmd._support.atomic import write_text
from torchdmd.io.legacy.checkpoints import has_scaling
from torchdmd.lightning.data import TrajectoryDataModule


class Folder:
    def __init__(self, path: Path) -> None:
        self.path, self.last = path, path / "checkpoints" / "last.ckpt"
        self._settings, self._digest = path / "config.yaml", path / "data.sha256"

    def check(self, settings: str, defaults: str, data: TrajectoryDataModule) -> None:
        """Refuse other settings or other data. A setting newer than the run has its default."""
        way_out = "choose another --out"
        if self.last.exists():
            way_out += f", or pass --ckpt_path {self.last} to go on from it all the same"
            if self._settings.exists():
                texts = (self._settings.read_text("utf-8"), settings, defaults)
                before, now, default = map(yaml.safe_load, texts)
                for part in ("seed_everything", "model", "data", "optimizer"):
                    old = before.get(part)
                    if part in ("model", "data"):
                        old = {k: v for k, v in default[part].items() if k in now[part]} | old
                    if old != now.get(part):
                        raise ValueError(
                            f"{self.path} holds a run with other {part} settings: {way_out}"
                        )
        if data.digest is not None and not self._has(data):
            raise ValueError(f"{self.path} holds a run on other data, or it has changed: {way_out}")

    def _has(self, data: TrajectoryDataModule) -> bool:
        if self._digest.exists():
            used = self.last.exists() or (self.path / "model.pt").exists()
            return not used or self._digest.read_text("utf-8").strip() == data.digest
        if not self.last.exists():
            return True
        return has_scaling(
            self.last, data.shift.repeat(data.delays), data.scale.repeat(data.delays)
        )

    def record(self, settings: str, data: TrajectoryDataModule) -> None:
        write_text(self._settings, settings)
        if data.digest is not None:
            write_text(self._digest, data.digest + "\n")

    def metrics_at(self, step: int) -> dict[str, Any] | None:
        """Those of a run that was finished after so many steps."""
        metrics = self._metrics()
        return metrics if metrics.get("training_steps") == step else None

    def metrics_with(self, settings: str) -> dict[str, Any] | None:
        """Those of a run that was finished with just these settings, and not taken further."""
        metrics = self._metrics()
        if metrics.get("settings_sha256") != digest(settings) or not self.last.exists():
            return None
        step = torch.load(self.last, map_location="cpu", weights_only=True)["global_step"]
        return metrics if step <= metrics["training_steps"] else None

    def _metrics(self) -> dict[str, Any]:
        path = self.path / "metrics.json"
        saved = any((self.path / name).exists() for name in ("model.pt", "state_dict.pt"))
        return json.loads(path.read_text("utf-8")) if saved and path.exists() else {}


def digest(settings: str) -> str:
    """Of all but the folder, which may be moved."""
    content = json.dumps(yaml.safe_load(settings) | {"out": None}, sort_keys=True, default=str)
    return hashlib.sha256(content.encode()).hexdigest()
