"""How `learn` proposes candidates, and chooses among them."""

import os
import signal

import numpy as np
import pytest
import torch

import torchdmd
from experiments.suite.grids import lorenz96_runs
from tests.helpers import relative
from tests.learning.test_learn import pendulums, pulses, untrained_like
from tests.learning.test_local import fronts, waves
from tests.learning.test_runs import CountSteps, Terminate
from torchdmd.evaluation.cases import LastState
from torchdmd.lightning import TrajectoryDataModule
from torchdmd.search.effort import with_effort
from torchdmd.search.halving import affordable, halve
from torchdmd.search.proposals import propose
from torchdmd.search.request import Request
from torchdmd.search.trials import BriefTrainings, Trials

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore:.*LeafSpec")
ALONE = {"fallback": False, "quiet": True}


def proposed(runs, **fixed):
    data = TrajectoryDataModule(runs, 3, test_part=False)
    return [candidate.recipe for candidate in propose(data, Request(fixed))]


@pytest.mark.parametrize("count", range(1, 10))
def test_halving_finds_the_best_within_its_budget(count):
    spent = []

    def score(candidate, steps):
        spent.append(steps)
        return 1 + candidate / 100

    candidates = np.random.default_rng(count).permutation(count).tolist()
    assert halve(candidates, score, budget=1000) == 0
    assert sum(spent) <= 1000
    assert spent == sorted(spent)


def test_a_late_bloomer_wins_and_a_hopeless_one_costs_no_further_round():
    def score(candidate, steps):
        tried.append(candidate)
        return {"early": 1.0, "late": 1.4 if steps < 20 else 0.5, "poor": 9.0, "worse": 10.0}[
            candidate
        ]

    tried = []
    assert halve(["early", "late", "poor", "worse"], score, budget=100) == "late"
    tried.clear()
    assert halve(["early", "poor", "worse"], score, budget=100) == "early"
    assert len(tried) == 3


def test_a_small_budget_asks_for_few_candidates():
    others = iter(range(1, 100))
    assert affordable(0, others, budget=16) == [0, 1]
    assert next(others) == 2


def test_a_probe_drops_a_candidate_only_where_it_is_sure():
    assert {recipe.kind for recipe in proposed(pendulums())} == {"global"}
    assert {recipe.kind for recipe in proposed(pulses())} == {"global", "local"}
    rough = proposed(lorenz96_runs(5, 60))
    assert {recipe.periodic_axes for recipe in rough if recipe.kind == "local"} == {(), (0,)}
    smooth = proposed(fronts((14, 12), (False, True), count=30), kind="local")
    assert {recipe.periodic_axes for recipe in smooth} == {(1,)}


@pytest.mark.parametrize(("kind", "runs_freely"), [("global", True), ("local", False)])
def test_a_brief_local_law_is_not_judged_by_free_runs(kind, runs_freely):
    runs = fronts((45,), (True,), 6, 16)
    data = TrajectoryDataModule(runs, 2, inputs=np.ones((6, 16, 1)).cumsum(1), test_part=False)
    brief = BriefTrainings([next(propose(data, Request({"kind": kind})))], Trials(data, None))
    assert (brief._validation.backtest(LastState()).free_run is not None) == runs_freely


def test_a_users_values_remove_candidates():
    assert {recipe.delays for recipe in proposed(pulses())} > {1}
    assert {recipe.delays for recipe in proposed(pulses(), delays=2)} == {2}
    assert {recipe.kind for recipe in proposed(pulses(), latent=5)} == {"global"}
    whole = proposed(pulses())[0]
    assert proposed(pulses(), **whole.to_dict()) == [whole]


def sizes_with(effort, runs, device="cpu", **fixed):
    first = proposed(runs, **fixed)[0]
    recipe = with_effort(first, Request(fixed, effort), torch.device(device))
    names = ("training_steps", "fine_width", "coarse_width", "crops")
    return np.array([getattr(recipe, name) / getattr(first, name) for name in names])


def test_effort_grows_a_local_law_beyond_the_default_and_only_shortens_it_below():
    runs = fronts((14, 12), (False, True), count=30)
    assert sizes_with(0.25, runs, kind="local").tolist() == [0.25, 1, 1, 1]
    assert sizes_with(1, runs, kind="local").tolist() == [1, 1, 1, 1]
    more, most = (sizes_with(effort, runs, kind="local") for effort in (4, 16))
    assert (more > 1).all()
    assert (most > more).all()
    assert (more[0], most[0]) == (2, 4)
    assert sizes_with(4, runs, kind="global").tolist() == [4, 1, 1, 1]


def test_an_accelerator_grows_the_sizes_and_not_the_steps_or_what_a_user_has_fixed():
    runs = fronts((14, 12), (False, True), count=30)
    steps, *sizes = sizes_with(1, runs, "cuda", kind="local")
    assert steps == 1
    assert min(sizes) > 1
    fixed = {"training_steps": 50, "fine_width": 8, "coarse_width": 8, "crops": 3}
    assert sizes_with(10, runs, "cuda", **fixed).tolist() == [1, 1, 1, 1]


@pytest.mark.slow
def test_a_ring_that_looks_like_a_table_gets_the_model_of_a_user_who_knows():
    *runs, new = lorenz96_runs(7, 200)
    brief = {"delays": 1, "training_steps": 320}
    model = torchdmd.learn(runs, 4, recipe=brief, **ALONE)
    made = model.describe()
    assert (made["recipe"]["kind"], made["recipe"]["periodic_axes"]) == ("local", [0])
    assert len({row["name"] for row in made["candidates"] if row["steps"]}) == 3
    assert all(row["seconds"] >= 0 and row["error"] > 0 for row in made["candidates"])
    told = torchdmd.learn(runs, 4, recipe=brief | {"periodic_axes": [0]}, **ALONE)
    assert torch.equal(model.forecast(new[:100], 4), told.forecast(new[:100], 4))
    ours, untrained = (
        relative(each.forecast(new[:100], 4), new[100:104])
        for each in (model, untrained_like(model, runs, 4))
    )
    assert ours < min(0.1, 0.3 * untrained)


def test_waves_get_the_frames_that_show_their_direction():
    model = torchdmd.learn(
        waves(), 3, recipe={"periodic_axes": [0], "training_steps": 100}, **ALONE
    )
    assert model.describe()["recipe"]["delays"] == 3
    assert "the best of 2 candidates" in model.summary()


def test_what_validation_cannot_tell_is_left_to_the_probes():
    noise = np.random.default_rng(0).standard_normal((6, 30, 12, 12))
    recipe = {"kind": "local", "training_steps": 1200, "refitted_pairs": 4096}
    first = proposed(noise, **recipe)[0]
    trainer = {"max_epochs": 1, "limit_train_batches": 2}
    made = torchdmd.learn(noise, 3, recipe=recipe, trainer=trainer, **ALONE).describe()
    assert len({row["name"] for row in made["candidates"] if row["steps"]}) == 8
    assert (made["recipe"]["periodic_axes"], made["recipe"]["delays"]) == ([], first.delays)


def learn_in_rounds(*callbacks, **options):
    recipe = {"training_steps": 100, "pairs": 64, "rollout_steps": 2, "relift": True, "delays": 1}
    trainer = {"callbacks": list(callbacks)}
    return torchdmd.learn(pendulums(), 4, recipe=recipe, trainer=trainer, **ALONE, **options)


def test_a_search_that_is_killed_among_its_candidates_resumes(tmp_path):
    with pytest.raises(SystemExit):
        learn_in_rounds(Terminate(4), checkpoints=tmp_path)
    resumed = learn_in_rounds(counter := CountSteps(), checkpoints=tmp_path)
    assert counter.steps == 3 + 8 + 100
    torch.testing.assert_close(resumed.state_dict(), learn_in_rounds().state_dict(), rtol=0, atol=0)


def test_ctrl_c_among_the_candidates_gives_the_best_so_far():
    class Interrupt(CountSteps):
        def on_after_backward(self, trainer, module):
            if self.steps == 10:
                os.kill(os.getpid(), signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.warns(torchdmd.NumericalWarning, match="interrupted at step 2"):
        model = learn_in_rounds(counter := Interrupt())
    signal.signal(signal.SIGINT, handler)
    assert counter.steps == 10
    assert relative(model.forecast(pendulums()[:, :9], 4), pendulums()[:, 9:13]) < 0.1
