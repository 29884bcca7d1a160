"""The candidates for some data, the likeliest first. A probe drops one only where it is sure."""

import contextlib
from collections import deque
from collections.abc import Iterator, Mapping

from torchdmd._support.tensors import fitting, full_precision
from torchdmd.data.training_data import TrainingData
from torchdmd.io.grid import usual_grid
from torchdmd.search import global_recipes, grid_probes, local_recipes, mesh_recipes
from torchdmd.search.effort import with_effort
from torchdmd.search.request import Candidate, Request
from torchdmd.training.facts import ONLY_LOCAL
from torchdmd.training.recipe import FIELDS_OF_A_KIND, Recipe, Setting

_ADJACENT = 0.3  # Columns that correlate less with their neighbours look like no grid.
_REPEATED = 0.02  # Held-out states that lie so near to training states surely have a small state.
_NOVEL = 0.45  # Those that lie further from all of them suggest that there is none,
_SURELY_NOVEL = 0.7  # and beyond this that is sure.
_DOUBTED = 2  # the handicap of the kind that the probe doubts. The kinds also start at other paces.


def first_guess(data: TrainingData, fixed: Mapping[str, Setting]) -> Recipe:
    return next(propose(data, Request(fixed))).recipe


def propose(data: TrainingData, request: Request) -> Iterator[Candidate]:
    """The kinds take turns. A candidate's probes run only when it is asked for."""
    recipes: list[Recipe] = []
    with _probing(data):
        kinds = _possible_kinds(data, request.fixed)
    for candidate in _in_turns(data, kinds, request.fixed):
        if candidate.recipe not in recipes:
            recipes.append(candidate.recipe)
            recipe = with_effort(candidate.recipe, request, data.runs.device)
            yield candidate._replace(recipe=recipe)
        if request.has_fixed_sizes:
            return


def _in_turns(
    data: TrainingData, kinds: list[str], fixed: Mapping[str, Setting]
) -> Iterator[Candidate]:
    waiting = deque((rank, _of_the_kind(kind, data, fixed)) for rank, kind in enumerate(kinds))
    while waiting:
        rank, of_a_kind = waiting.popleft()
        with _probing(data):
            candidate = next(of_a_kind, None)
        if candidate is not None:
            yield candidate._replace(handicap=candidate.handicap + _DOUBTED * rank)
            waiting.append((rank, of_a_kind))


def _of_the_kind(
    kind: str, data: TrainingData, fixed: Mapping[str, Setting]
) -> Iterator[Candidate]:
    if kind == "global":
        return global_recipes.candidates(data, fixed)
    obstacle, is_on_a_mesh = local_recipes.why_not_local(data), data.layout.mesh is not None
    if obstacle is not None and (is_on_a_mesh or "grid" not in fixed):
        raise ValueError(f"this data needs the global kind of model: {obstacle}")
    return (mesh_recipes if is_on_a_mesh else local_recipes).candidates(data, fixed)


def _possible_kinds(data: TrainingData, fixed: Mapping[str, Setting]) -> list[str]:
    """A fixed value that only one kind has decides it too."""
    if data.runs.places is not None:
        _require_the_local_kind(data, fixed)
        return ["local"]
    if "kind" in fixed:
        return ["local" if fixed["kind"] == "local" else "global"]
    for kind, names in FIELDS_OF_A_KIND.items():
        if any(name in fixed for name in names):
            return [kind]
    if fixed.get("relift") is False or local_recipes.why_not_local(data) is not None:
        return ["global"]
    found = grid_probes.likeness(data, usual_grid(data.layout))
    if found.novelty < _REPEATED:
        return ["global"]
    if found.of_neighbours <= _ADJACENT or found.novelty <= _NOVEL:
        return ["global", "local"]
    return ["local"] if found.novelty > _SURELY_NOVEL else ["local", "global"]


def _require_the_local_kind(data: TrainingData, fixed: Mapping[str, Setting]) -> None:
    if data.sensors or fixed.get("kind", "local") != "local":
        raise ValueError(
            f"{ONLY_LOCAL}, which takes no sensors and no encoder. If a cell that is NaN "
            "throughout a run was only not measured, fill it first"
        )


@contextlib.contextmanager
def _probing(data: TrainingData) -> Iterator[None]:
    with full_precision(data.runs.device), fitting(data.runs.device):
        yield
