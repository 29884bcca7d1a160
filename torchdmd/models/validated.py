"""Models that `learn` has validated."""

import copy
from typing import Any, ClassVar

from torchdmd.models.calibrated import Calibrated
from torchdmd.models.chain import Chain
from torchdmd.operators.forecaster import Forecaster
from torchdmd.stages import Stage

_MAPPINGS = ("scores", "recipe", "weights")  # A model file holds these findings as lists of pairs.


class Validated(Calibrated):
    """`findings` are the plain values of its validation, for `describe` and `summary`."""

    findings: dict[str, Any]

    def summary(self) -> str:
        lines = [self.findings.get("summary", ""), self.spectrum_in_words()]
        return "\n".join(filter(None, lines))

    def take_validation(self, remark: str, error: float | None) -> None:
        """The summary's first line says what was learned."""
        learned = self.findings.get("summary", "").partition("\n")[0]
        scores = {} if error is None else {"this model": error}
        self.findings = self.findings | {"summary": f"{learned}\n{remark}", "scores": scores}

    def spectrum_in_words(self) -> str:
        """It is no finding, since every fit changes it."""
        return ""

    def _take_findings(self, pairs: list[list[Any]] | None) -> None:
        self.findings = {
            name: dict(value) if name in _MAPPINGS else value for name, value in pairs or []
        }

    def _findings_as_pairs(self) -> list[list[Any]]:
        return [
            [name, list(value.items()) if name in _MAPPINGS else value]
            for name, value in self.findings.items()
        ]


class ValidatedChain(Validated, Chain, name="ValidatedChain"):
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
        self._take_findings(findings)
        self._declare("spread", "quantiles")

    def arguments(self) -> dict[str, Any]:
        return {
            "*": list(self.stages),
            "operator": self.operator,
            "shape": self.shape,
            "findings": self._findings_as_pairs(),
        }

    def describe(self) -> dict[str, Any]:
        """Also the validation's "scores", and the "weights" of the forecast. After training, also
        its "recipe" as a dict, and its "curve" of steps and validation errors."""
        return super().describe() | {"scores": {}} | copy.deepcopy(self.findings)
