"""`torchdmd compare`: every method on the same data, at the same rank."""

from argparse import Namespace
from functools import partial
from typing import Any

from torchdmd._support.progress import progress
from torchdmd.cli import common
from torchdmd.cli.balance import balance
from torchdmd.cli.console import say
from torchdmd.cli.models import scale_of
from torchdmd.evaluation import comparison, scores, splits
from torchdmd.io.inputs import with_their_holes
from torchdmd.io.outputs import Outputs
from torchdmd.operators.low_rank import LowRankDMD
from torchdmd.report.canvas import save_png
from torchdmd.report.comparison import figure, table
from torchdmd.solvers.base import Iterative
from torchdmd.solvers.registry import METHODS, resolve


def _cases(methods: list[str], asked: float | str | None) -> list[tuple[str, str, float | str]]:
    """Labels, methods and ridges. Unless a ridge is asked for, each method runs as published."""
    cases: list[tuple[str, str, float | str]] = []
    for method in methods:
        usual: float | str = "auto" if method == "tikhonov" else 0.0
        ridge = asked if asked is not None and resolve(method).takes_ridge else usual
        cases.append((method, method, ridge))
        if method == "optimal" and asked is None:
            cases.append(("optimal, ridge auto", method, "auto"))
    return cases


def run(arguments: Namespace) -> None:
    outputs = Outputs(arguments.out, ["compare.json", "compare.png"])
    with outputs.claimed():
        _compare(arguments, outputs)


def _compare(arguments: Namespace, outputs: Outputs) -> None:
    common.check(arguments)
    methods = (
        [name.strip() for name in arguments.methods.split(",")] if arguments.methods else METHODS
    )
    solvers = {name: resolve(name) for name in methods}
    recording = common.read_data(arguments)
    recording.notes.extend(balance(arguments, recording))
    say("\n".join(common.describe(recording)))
    head, tail = splits.split_tail(with_their_holes(recording), arguments.holdout)
    if not head or not tail:
        raise ValueError("a comparison needs pairs to fit and pairs to hold out: check --holdout")
    steps = scores.look_ahead(tail)

    scale = scale_of(arguments)

    def build(method: str, rank: Any, ridge: float | str) -> LowRankDMD:
        rank = rank if resolve(method).takes_rank else None
        return LowRankDMD(rank, ridge, method, recording.dt, arguments.center, scale=scale).to(
            arguments.device
        )

    optimum = build("optimal", arguments.rank, 0.0).fit(head)
    rank = max(len(optimum.S), 1)
    cases = _cases(list(solvers), arguments.ridge)
    results = []
    curves: dict[str, Any] = {"the theorem's bound": comparison.bound(optimum, 2 * rank)}
    ranks = sorted({max(rank * quarters // 4, 1) for quarters in (1, 2, 3, 4, 6, 8)})
    for label, method, ridge in progress(cases, "Comparing"):
        result = comparison.evaluate(label, partial(build, method, rank, ridge), head, tail, steps)
        results.append(result)
        sweep = [result]
        # Iterative methods are too slow to run at every rank.
        if (
            result.rank
            and solvers[method].takes_rank
            and not isinstance(solvers[method], Iterative)
        ):
            builders = [partial(build, method, k, result.ridge or 0.0) for k in ranks]
            sweep = [comparison.evaluate(label, each, head, tail, steps) for each in builders]
        points = sorted({(r.rank, r.train_error) for r in sweep if r.rank and r.rank <= 2 * rank})
        if points:
            curves[label] = tuple(zip(*points, strict=True))

    origin = scores.origin(optimum, head)
    train, one, several = (
        scores.score(optimum, *case, origin).persistence
        for case in ((head, 1), (tail, 1), (tail, steps))
    )
    baseline = comparison.Result("repeating the last state", None, None, train, one, several)
    least = float(curves["the theorem's bound"][1][rank - 1])
    say(f"\nRelative errors at rank {rank}\n{table([*results, baseline], steps)}")
    say(f"\nThe theorem's bound: no model of rank {rank} has a training error below {least:.3g}.")
    for result in results:
        if result.note:
            say(f"{result.method}: {result.note}")
    summary: dict[str, Any] = {"rank": rank, "steps": steps, "bound": least}
    summary["persistence"] = baseline._asdict()
    summary["methods"] = [result._asdict() for result in results]
    with outputs.staging() as folder:
        common.write_json(folder / "compare.json", summary)
        save_png(figure(results, steps, curves), folder / "compare.png")
    say(f"Wrote compare.png and compare.json to {arguments.out}")
