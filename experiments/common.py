"""Arguments, timing and output that the experiments share."""

import argparse
import json
import os
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import torch

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("TORCHDMD_DATA", ROOT.parent / "shared" / "data"))


def parser(description: str | None, data: bool = False) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--out", type=Path, default=ROOT / "runs" / "experiments")
    if data:
        result.add_argument("--data", type=Path, default=DATA, help="the public data sets")
    return result


def show(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def best_times(
    jobs: dict[str, Callable[[], object]], device: str = "cpu", rounds: int = 7, budget: float = 4.0
) -> tuple[dict[str, float], dict[str, object]]:
    """The least time of each job, and its result.

    Jobs take turns, so that a slow spell of the machine hits all alike. Each stops once it has had
    `budget` seconds.
    """
    times: dict[str, list[float]] = {name: [] for name in jobs}
    results: dict[str, object] = {}
    for _ in range(rounds):
        for name, job in jobs.items():
            if sum(times[name]) > budget:
                continue
            results[name] = None
            time.sleep(0.15)  # lets the other library's threads stop spinning
            _wait(device)
            start = time.perf_counter()
            results[name] = job()
            _wait(device)
            times[name].append(time.perf_counter() - start)
    return {name: min(values) for name, values in times.items()}, results


def _wait(device: str) -> None:
    if torch.device(device).type != "cpu":
        torch.accelerator.synchronize(device)


def timed(job: Callable[..., object], *args: object, **options: object) -> tuple[object, float]:
    """Its result and its seconds."""
    start = time.perf_counter()
    return job(*args, **options), time.perf_counter() - start


def recorded(path: Path) -> list[dict]:
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def show_recorded(header: Sequence[str], path: Path) -> None:
    """Those keys of each entry, as far as it has them."""
    show(header, ([entry.get(key, "") for key in header] for entry in recorded(path)))


def record(path: Path, key: dict, measure: Callable[[], dict]) -> dict:
    """The file's entry with that key. If it has none, that is measured and appended."""
    entry = next((each for each in recorded(path) if key.items() <= each.items()), None)
    if entry is None:
        entry = key | measure()
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("a") as file:
            file.write(json.dumps(entry) + "\n")
    return entry
