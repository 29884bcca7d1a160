"""Laws on meshes: their errors, long forecasts on further meshes, and a MeshGraphNet beside them.

A long forecast has blown up if, at any step, its spread or its roughness along the edges is over
twice the largest in the training runs. Seconds are the processor's. Results go to mesh_peers.jsonl.
"""

import time
import warnings
from functools import partial

import numpy as np

import torchdmd
from experiments import common, mesh_graph_net
from experiments.suite import meshes as tasks
from experiments.suite.task import rms

FURTHER_MESHES, LONG_STEPS = 20, 500
BLOWN_UP = 2.0
TIMES_AS_LONG = 10  # as we train, the MeshGraphNet does
VALIDATED = 2  # of its runs


def sizes_of(states, mesh, unit):
    """The largest spread and the largest roughness of any of them."""
    first, second = mesh.graph(False).edges
    scaled = np.asarray(states) / unit
    parts = (scaled - scaled.mean(-1, keepdims=True), scaled[..., first] - scaled[..., second])
    return [np.sqrt(np.square(part).mean((1, 2))).max() for part in parts]


def long_forecasts(law, name, given, unit):
    usual = np.max([sizes_of(*each, unit) for each in zip(*given, strict=True)], 0)
    further = tasks.SIMULATORS[name](FURTHER_MESHES, law.context, seed=2, vary=True)
    start, ratios = time.process_time(), []
    for run, mesh in zip(*further, strict=True):
        sizes = sizes_of(law.on(mesh=mesh).forecast(run, LONG_STEPS), mesh, unit)
        ratios.append(float(np.max(sizes / usual)))
    seconds = (time.process_time() - start) / (FURTHER_MESHES * LONG_STEPS)
    blown_up = sum(not ratio <= BLOWN_UP for ratio in ratios)
    return {"blown up": blown_up, "worst ratio": max(ratios), "ms a step": 1e3 * seconds}


def step_of_the_simulator(name, frames=100):
    def seconds(length):
        start = time.process_time()
        tasks.SIMULATORS[name](1, length)
        return time.process_time() - start

    return 1e3 * (seconds(frames + 1) - seconds(1)) / frames


def ours(name, simulated, seed, folder):
    task, start = tasks.task_of(*simulated, tasks.steps_of(name)), time.process_time()
    law = torchdmd.learn(**task.data, seed=seed, quiet=True)
    found = {"seconds": time.process_time() - start, **task.score(law)._asdict()}
    torchdmd.save(law, folder / f"{name}-{seed}.pt")
    if law.lacks and not seed:
        given = [each[: tasks.GIVEN] for each in simulated]
        found |= long_forecasts(law, name, given, tasks.unit_of(given[0]))
        found["the simulator's ms"] = step_of_the_simulator(name)
    return found | {"summary": law.summary()}


def of_a_mesh_graph_net(name, simulated, seconds):
    steps, unit = tasks.steps_of(name), tasks.unit_of(simulated[0][: tasks.GIVEN])

    def error_on(part, model):
        misses = [
            (model.forecast(history, steps, mesh) - truth) / unit
            for run, mesh in zip(*(each[part] for each in simulated), strict=True)
            for history, truth in tasks.cases(run, steps)
        ]
        return rms(np.concatenate(misses, -1))

    first = tasks.GIVEN - VALIDATED
    error_of = partial(error_on, slice(first, tasks.GIVEN))
    model, trained = mesh_graph_net.trained(
        *(each[:first] for each in simulated), seconds, error_of
    )
    return {
        "seconds": seconds,
        "steps": trained,
        "error": error_on(slice(tasks.GIVEN, None), model),
    }


def main():
    parser = common.parser(__doc__)
    parser.add_argument("rows", nargs="*", default=list(tasks.SIMULATORS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--no-peer", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    arguments.out.mkdir(parents=True, exist_ok=True)
    path = arguments.out / "mesh_peers.jsonl"
    for name in arguments.rows:
        simulated = tasks.SIMULATORS[name]()
        seconds = []
        for seed in arguments.seeds:
            key = {"row": name, "model": "learn", "seed": seed}
            found = common.record(path, key, partial(ours, name, simulated, seed, arguments.out))
            seconds.append(found["seconds"])
        if not arguments.no_peer:
            job = partial(of_a_mesh_graph_net, name, simulated, TIMES_AS_LONG * np.median(seconds))
            common.record(path, {"row": name, "model": "MeshGraphNet", "seed": 0}, job)
    header = ["row", "model", "seed", "error", "seconds", "blown up"]
    common.show_recorded(header, path)


if __name__ == "__main__":
    main()
