"""The time and the memory of a forecast on large basins, beside their simulator's.

A law's cost does not depend on its training, so that is brief. Each size has its own process.
"""

import resource
import subprocess
import sys

import numpy as np
import psutil
import torch

import torchdmd
from experiments import common
from torchdmd.systems.planes import Water, basins

STEPS, DELAYS, SMALL = 16, 3, 64


def measure(path, size):
    """The basin repeats a small one, since only its size counts."""
    surface, depth, pumps = (each[0] for each in basins(1, 1, SMALL, DELAYS + STEPS))
    history, depth, pumps = (
        np.tile(each, (size // SMALL, size // SMALL)) for each in (surface[:DELAYS], depth, pumps)
    )
    is_wet = ~np.isnan(history[0])
    there = torchdmd.load(path).on(static=depth, mask=is_wet)
    before = psutil.Process().memory_info().rss
    forecast, seconds = common.timed(there.forecast, history, STEPS, pumps)
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    water = Water.at_rest(np.nan_to_num(history[-1]))
    simulated = STEPS * common.timed(water.a_frame_later, depth, is_wet, pumps[0])[1]
    print(seconds, simulated, (peak - before - forecast.nbytes) / 1e9)


def main():
    parser = common.parser(__doc__)
    parser.add_argument("sizes", type=int, nargs="*", default=[512, 1024, 2048])
    parser.add_argument("--law", help="measure one size with this file, in this process")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    if arguments.law:
        return measure(arguments.law, *arguments.sizes)
    surface, depth, pumps = basins(8, length=24)
    recipe = {"training_steps": 10, "delays": DELAYS}
    law = torchdmd.learn(surface, 4, pumps, static=depth, recipe=recipe, quiet=True)
    arguments.out.mkdir(parents=True, exist_ok=True)
    torchdmd.save(law, path := arguments.out / "basins.pt")
    rows = []
    for size in arguments.sizes:
        command = [sys.executable, "-m", __spec__.name, "--law", path, str(size)]
        seconds, simulated, memory = map(float, subprocess.check_output(command).split())
        a_cell = 1e6 * seconds / STEPS / size**2
        rows.append([size, seconds, a_cell, seconds / simulated, memory])
    header = ["side", "seconds", "µs a cell and step", "÷ the simulator's", "GB beyond in and out"]
    common.show(header, rows)


if __name__ == "__main__":
    main()
