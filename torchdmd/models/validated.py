"""A chain that `learn` has validated."""

import copy
from typing import Any, ClassVar

from torchdmd.models.calibrated import Calibrated
from torchdmd.models.chain import Chain
from torchdmd.operators.forecaster import Forecaster
from torchdmd.stages import Stage

_MAPPINGS = ("scores", "recipe")  # A model file holds these findings as lists of pairs.


class ValidatedChain(Calibrated, Chain, name="ValidatedChain"):
    """`findings` are the plain values of its validation, for `describe` and `summary`."""

    _exact: ClassVar[tuple[str, ...]] = ("spread", "quantiles")

    def __init__(
        self,
        *stages: Stage,
        operator: Forecaster,
        shape: list[int] | None = None,
        findings: list[list[Any]] | None = None,
    ) -> None:
        super().__init__(*stages, operator=operator)
        self.shape = shape
        self.findings: dict[str, Any] = {
            name: dict(value) if name in _MAPPINGS else value for name, value in findings or []
        }
        self._declare("spread", "quantiles")

    def arguments(self) -> dict[str, Any]:
        findings = [
            [name, list(value.items()) if name in _MAPPINGS else value]
            for name, value in self.findings.items()
        ]
        return {
            "*": list(self.stages),
            "operator": self.operator,
            "shape": self.shape,
            "findings": findings,
        }

    def describe(self) -> dict[str, Any]:
        """Also the validation's "scores". After training, also its "recipe" as a dict, and its
        "curve" of steps and validation errors."""
        return super().describe() | {"scores": {}} | copy.deepcopy(self.findings)

    def summary(self) -> str:
        return self.findings.get("summary", "")
