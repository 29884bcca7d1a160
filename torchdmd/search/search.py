"""`learn`'s search."""

from collections.abc import Iterator

from torchdmd._support.progress import overall
from torchdmd.data.training_data import TrainingData
from torchdmd.learned.model import LearnedModel
from torchdmd.models.mixture import Mixture
from torchdmd.search.closed_forms import ClosedForms
from torchdmd.search.halving import FEWEST_STEPS, affordable, halve
from torchdmd.search.members import Members
from torchdmd.search.mixing import mixed
from torchdmd.search.proposals import propose
from torchdmd.search.request import Candidate, Request
from torchdmd.search.symmetric import may_have_images, with_images
from torchdmd.search.trials import BriefTrainings, Judged, Trains, Trials
from torchdmd.search.untying import untied_if_as_good
from torchdmd.search.validation import Validation

_BRIEF_SHARE = 0.16  # of the first guess's steps, for all brief trainings together
_USUAL_STEPS = 2400  # Those of its members count up to so many, since they may not be trained.
_FOR_IMAGES = 4  # Without rivals, a brief training that shows symmetries gets one in so many.


def search(data: TrainingData, request: Request, train: Trains) -> Mixture:
    """Propose, train briefly, go on with the better half, and mix."""
    trials = Trials(data, train)
    winner, best_so_far = _winner(propose(data, request), request, trials)
    overall().expect(winner.recipe.training_steps)
    rivals = ClosedForms(data, winner.recipe, request)
    validation = Validation(data, max(winner.recipe.delays, rivals.context), effort=request.effort)
    closed_forms = rivals.judged(validation, trials)
    if best_so_far is None:
        baselines = {each.name: each.backtest.error for each in closed_forms[:1]}
        learned = trials.train(winner, "full", validation, baselines)
    else:
        learned = Judged(winner.name, best_so_far, validation.backtest(best_so_far))
    learned = untied_if_as_good(learned, winner.recipe, request, validation, trials)
    members = Members(learned, winner.recipe, request, validation, trials)
    return mixed(members, closed_forms, rivals, validation, trials)


def _winner(
    proposals: Iterator[Candidate], request: Request, trials: Trials
) -> tuple[Candidate, LearnedModel | None]:
    """After Ctrl-C, it comes with the model of its brief training."""
    first = next(proposals)
    steps = first.recipe.training_steps
    with_members = min(steps * first.recipe.members, max(steps, request.effort * _USUAL_STEPS))
    budget = int(_BRIEF_SHARE * with_members)
    overall().expect(budget + steps)
    candidates = affordable(first, proposals, budget)
    brief = BriefTrainings(candidates, trials)
    winner = halve(candidates, brief.score, budget)
    if may_have_images(winner.recipe, request.fixed) and budget // _FOR_IMAGES >= FEWEST_STEPS:
        winner = _with_any_images(winner, brief, budget // _FOR_IMAGES, trials)
    is_cut_short = trials.was_interrupted and winner in brief.latest
    return winner, brief.latest[winner].model if is_cut_short else None


def _with_any_images(
    winner: Candidate, brief: BriefTrainings, steps: int, trials: Trials
) -> Candidate:
    """They cost nothing, and show their gain only late. So they need only be about as good."""
    steps = brief.steps.get(winner, steps)
    score = brief.score(winner, steps)
    if trials.was_interrupted:
        return winner
    other = with_images(winner, brief.latest[winner].model, trials.data)
    return other if other is not None and brief.score(other, steps) < score else winner
