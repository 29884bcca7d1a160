"""Libraries that many modules name, and that few programs need."""

import importlib
from typing import Any


class _OnFirstUse:
    def __init__(self, package: str) -> None:
        self._package = package

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return importlib.import_module(f"{self._package}.{name}")


scipy = _OnFirstUse("scipy")
