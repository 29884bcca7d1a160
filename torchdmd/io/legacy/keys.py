"""One module's part of a state dict, to rewrite in place."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor


class Keys:
    def __init__(self, state: dict[str, Any], prefix: str) -> None:
        self.state, self.prefix = state, prefix

    def __contains__(self, name: str) -> bool:
        return self.prefix + name in self.state

    def __getitem__(self, name: str) -> Tensor:
        return self.state[self.prefix + name]

    def __setitem__(self, name: str, value: Tensor) -> None:
        self.state[self.prefix + name] = value

    def pop(self, name: str, default: Any = None) -> Any:
        return self.state.pop(self.prefix + name, default)

    def move(self, old: str, new: str) -> None:
        """Rename a buffer; or, for a name that ends in a dot, all of a submodule's."""
        for key in list(self.state):
            name = key.removeprefix(self.prefix)
            if key.startswith(self.prefix) and (
                name.startswith(old) if old[-1] == "." else name == old
            ):
                self[new + name.removeprefix(old)] = self.state.pop(key)

    def names(self) -> list[str]:
        return [key.removeprefix(self.prefix) for key in self.state if key.startswith(self.prefix)]

    def under(self, name: str) -> "Keys":
        """Those of a submodule."""
        return Keys(self.state, self.prefix + name)

    def take(self, name: str) -> dict[str, Tensor]:
        """Remove those that begin so, and give them by the rest of their names."""
        inner = self.under(name)
        return {each: inner.pop(each) for each in inner.names()}

    def put(self, name: str, values: Mapping[str, Tensor]) -> None:
        for each, value in values.items():
            self[name + each] = value
