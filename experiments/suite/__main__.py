"""Run `learn` with its defaults on the suite, on one thread, and set it beside commit 4be9881.

Each result is appended to suite.jsonl, and one that this code already has there is not measured
again. Start the command twice to use two cores: the processes share the tasks.
"""

import contextlib
import functools
import json
import statistics
from pathlib import Path

import filelock
import torch

from experiments import common
from experiments.suite.catalogue import BLIND, GROUPS, TASKS
from experiments.suite.measuring import MODELS, measure, source_digest

BASELINE = Path(__file__).with_name("4be9881.json")
HEADER = ["Task", "Half", "Error", "÷ 4be9881's", "Coverage", "Seconds", "÷ 4be9881's", "`select`"]


def run(names, arguments):
    (arguments.out / "locks").mkdir(parents=True, exist_ok=True)
    for name in names:
        for seed in arguments.seeds:
            key = {"task": name, "model": arguments.model, "seed": seed, "code": source_digest()}
            lock = arguments.out / "locks" / "-".join(map(str, key.values()))
            job = functools.partial(measure, name, arguments.model, seed, arguments.data)
            with contextlib.suppress(filelock.Timeout), filelock.FileLock(lock, timeout=0):
                common.record(arguments.out / "suite.jsonl", key, job)


def middle_result(results, name, model):
    """That of the seed with the median error. A failure counts as the worst."""
    ours = [each for each in results if (each["task"], each["model"]) == (name, model)]
    ours.sort(key=lambda each: each.get("error", float("inf")))
    return ours[len(ours) // 2] if ours else None


def pace(results):
    """The median yardstick of the results from one machine."""
    return statistics.median(each["yardstick"] for each in results if "yardstick" in each)


def ratios(result, before, slowness):
    """Of the errors and of the times, if both finished. This machine is so many times slower."""
    if "error" not in result or "error" not in before:
        return None
    return result["error"] / before["error"], result["seconds"] / before["seconds"] / slowness


def report(names, results, baseline):
    rows, by_half, failures = [], {"development": [], "blind": []}, []
    for name in names:
        result, half = middle_result(results, name, "learn"), "development"
        if name in BLIND:
            half = "blind"
        if result is None:
            continue
        if "failure" in result:
            failures.append(f"{name} failed. {result['failure']}")
            continue
        compared = ratios(result, baseline.get(name, {}), pace(results) / pace(baseline.values()))
        if compared is not None:
            by_half[half].append(compared)
        of_error, of_time = compared or ("", "")
        held = "" if result["coverage"] is None else f"{result['coverage']:.0%}"
        if result.get("spread"):
            held = f"`std` {result['spread']:.2f} × the error"
        closed_form = (middle_result(results, name, "select") or {}).get("error", "")
        seconds = round(result["seconds"])
        rows.append([name, half, result["error"], of_error, held, seconds, of_time, closed_form])
    common.show(HEADER, rows)
    print(*failures, sep="\n")
    for half, compared in by_half.items():
        if compared:
            score, time = map(statistics.geometric_mean, zip(*compared, strict=True))
            print(
                f"{len(compared)} {half} tasks: a score of {score:.3f}, in {time:.2f} of the time"
            )


def main():
    parser = common.parser(__doc__, data=True)
    parser.add_argument(
        "tasks", nargs="*", default=["quick"], help=f"of {', '.join([*GROUPS, *TASKS])}"
    )
    parser.add_argument("--seeds", type=int, nargs="*", default=[0], help="none only reports")
    parser.add_argument("--model", choices=MODELS, default="learn")
    arguments = parser.parse_args()
    names = [name for asked in arguments.tasks for name in GROUPS.get(asked, [asked])]
    if unknown := set(names) - set(TASKS):
        parser.error(f"no such task: {min(unknown)}")
    torch.set_num_threads(1)
    run(names, arguments)
    results = common.recorded(arguments.out / "suite.jsonl")
    results = [each for each in results if each["code"] == source_digest()]
    report(names, results, json.loads(BASELINE.read_text()))


if __name__ == "__main__":
    main()
