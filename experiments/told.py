"""`learn` with its defaults, over `learn` that is told the kind and the periodic axes of a grid.

The errors with the defaults are those that the suite has recorded for this code, if it has.
"""

import functools

import torch

from experiments import common
from experiments.suite.measuring import measure, source_digest

PERIODIC_AXES = {
    "spirals": [],
    "rain": [],
    "turbulence": [0, 1],
    "phy_gs_type_2d": [0, 1],
}


def main():
    parser = common.parser(__doc__, data=True)
    parser.add_argument("tasks", nargs="*", default=list(PERIODIC_AXES))
    parser.add_argument("--only-told", action="store_true")
    arguments = parser.parse_args()
    torch.set_num_threads(1)

    def error(name, model, **told):
        key = {"task": name, "model": model, "seed": 0, "code": source_digest()}
        job = functools.partial(measure, name, "learn", 0, arguments.data, told)
        return common.record(arguments.out / "suite.jsonl", key, job)["error"]

    rows = []
    for name in arguments.tasks:
        told = error(name, "told", kind="local", periodic_axes=PERIODIC_AXES[name])
        rows.append([name, told])
        if not arguments.only_told:
            rows[-1] += [error(name, "learn"), error(name, "learn") / told]
    common.show(["Task", "Told", "Defaults", "Ratio"], rows)


if __name__ == "__main__":
    main()
