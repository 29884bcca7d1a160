"""The local model beside an FNO, and beside itself with a trained last layer, at equal time.

Ours trains at a share of the default effort, without its fallback, and its time includes its
probes and validations. The others get that time. Results are appended to grid_peers.jsonl.
"""

import warnings
from functools import partial

import torchdmd
from experiments import common, fno
from experiments.suite import grids
from experiments.trained_map import trained_map

TASKS = ("spirals", "ripples", "turbulence", "jet", "rain", "flag", "air")
EFFORT = 0.4
GEARING = 3  # A trained map learns so much more slowly than the network.
TUNING_SHARE = 0.35  # of our time, which each of the FNO's settings gets on validation
LONGEST_TRIAL = 60  # seconds
FNO_SETTINGS = (
    fno.Settings(modes=16, width=24, layers=4, learning_rate=5e-3, batch=2),
    fno.Settings(modes=24, width=16, layers=3, learning_rate=1e-2, batch=2),
    fno.Settings(modes=32, width=12, layers=2, learning_rate=1e-2, batch=1),
)
FNO_SETTINGS_ON_A_GPU = (
    fno.Settings(modes=16, width=64, layers=4, learning_rate=3e-3, batch=16),
    fno.Settings(modes=32, width=32, layers=4, learning_rate=5e-3, batch=16),
    fno.Settings(modes=32, width=64, layers=2, learning_rate=5e-3, batch=16),
)


def learned(task, **options):
    return common.timed(
        torchdmd.learn, task.given, task.steps, fallback=False, quiet=True, **options
    )


def error_of(model, task):
    return task.error(lambda *given: model.forecast(*given).cpu(), model.context)


def ours(task, device, told):
    model, seconds = learned(task, effort=EFFORT, device=device, recipe=told)
    recipe = model.describe()["recipe"]
    return {"error": error_of(model, task), "seconds": seconds, "recipe": recipe}


def with_a_trained_last_layer(task, recipe):
    """It needs no probes, and its steps are a little cheaper. So it gets a fifth more."""
    longer = recipe | {"training_steps": round(1.2 * recipe["training_steps"])}
    with trained_map(GEARING):
        model, seconds = learned(task, recipe=longer)
    return {"error": error_of(model, task), "seconds": seconds}


def tuned_fno(tuning, recipe, seconds, device):
    """The model, and how it was trained."""
    is_periodic = bool(recipe["periodic_axes"])
    train = partial(fno.trained, tuning, recipe["delays"], is_periodic, device=device)
    choices = FNO_SETTINGS if device == "cpu" else FNO_SETTINGS_ON_A_GPU
    trial = min(TUNING_SHARE * seconds, LONGEST_TRIAL)
    tried = [train(settings, trial)[1] for settings in choices]
    best = choices[tried.index(min(tried))]
    model, _, steps = train(best, seconds)
    return model, {"seconds": seconds, "steps": steps, "settings": best, "tried": tried}


def with_an_fno(task, tuning, recipe, seconds, device):
    model, how = tuned_fno(tuning, recipe, seconds, device)
    return {"error": task.error(model.forecast, recipe["delays"]), **how}


def main():
    parser = common.parser(__doc__, data=True)
    parser.add_argument("rows", nargs="*", default=TASKS)
    parser.add_argument("--device", default="cpu", help="a GPU leaves out the trained last layer")
    parser.add_argument("--local", action="store_true", help="tell learn the kind")
    arguments = parser.parse_args()
    device, told = arguments.device, {"kind": "local"} if arguments.local else {}
    warnings.simplefilter("ignore")
    path = arguments.out / "grid_peers.jsonl"

    def measured(row, model, *job):
        key = {"row": row, "model": model, "device": device, "told": told}
        return common.record(path, key, partial(*job))

    for name in arguments.rows:
        task = grids.split(name, arguments.data)
        tuning = grids.split(name, arguments.data, for_tuning=True)
        found = measured(name, "closed form", ours, task, device, told)
        recipe, seconds = found["recipe"], found["seconds"]
        if device == "cpu":
            measured(name, "trained last layer", with_a_trained_last_layer, task, recipe)
        measured(name, "FNO", with_an_fno, task, tuning, recipe, seconds, device)
    header = ["row", "model", "device", "told", "error", "seconds"]
    common.show_recorded(header, path)


if __name__ == "__main__":
    main()
