"""Run methods side by side on one split of the data."""

import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch

from torchdmd.evaluation import scores


class Result(NamedTuple):
    method: str
    rank: int | None = None
    ridge: float | None = None
    train_error: float | None = None
    holdout_error: float | None = None
    holdout_error_multistep: float | None = None
    seconds: float | None = None
    note: str = ""


def evaluate(
    label: str,
    build: Callable[[], Any],
    head: Sequence[Any],
    tail: Sequence[Any],
    steps: int,
) -> Result:
    """A method's failure becomes its note."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = build()
            start = time.perf_counter()
            model.fit(list(head))
            float(model.squared_error)  # waits for a GPU
            seconds = time.perf_counter() - start
        origin = scores.origin(model, head)
        errors = [
            scores.score(model, *case, origin).model
            for case in ((head, 1), (tail, 1), (tail, steps))
        ]
    except Exception as error:
        return Result(label, note=f"failed: {error}")
    note = "; ".join(sorted({str(warning.message) for warning in caught}))
    return Result(
        label, len(model.S), model.fitted_ridge, errors[0], errors[1], errors[2], seconds, note
    )


def bound(model: Any, most: int) -> tuple[list[int], torch.Tensor]:
    """The theorem's least relative training error at ranks 1 to `most`."""
    errors = model.squared_error_by_rank
    relative = (errors[1 : most + 1] / errors[0]).sqrt()
    return list(range(1, len(relative) + 1)), relative
