"""Programs and files of every release keep working."""

import shutil
from pathlib import Path

import pytest
import torch

import torchdmd
from tests.compatibility import kinds, learned, learned_since_4
from tests.compatibility.record import BUILDERS, STATES, TRAINING, use
from tests.helpers import relative, slow
from torchdmd.lightning import KoopmanAutoencoder, LearnedDMD
from torchdmd.solvers.soap import soap

RELEASES = sorted(Path(__file__).parent.glob("v*"))
FIRST = RELEASES[0]
WITH_LEARNED = RELEASES[2:]
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore:.*LeafSpec")


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request):
    return request.param


@pytest.mark.parametrize("name", BUILDERS)
def test_files_and_state_dicts_give_the_same_forecasts(release, name, tmp_path):
    expected = torch.load(release / "expected.pt")
    fresh, loaded = BUILDERS[name](), torchdmd.load(release / f"{name}.pt")
    fresh.load_state_dict(expected["state_dicts"][name])
    torchdmd.save(loaded, tmp_path / "again.pt")
    for model in (fresh, loaded, torchdmd.load(tmp_path / "again.pt")):
        assert relative(use(name, model), expected["forecasts"][name]) < 1e-12
        assert len(model.spectrum()) == len(model.S)


def test_a_stream_goes_on(release):
    model = torchdmd.load(release / "streamed.pt").partial_fit(STATES[20:])
    whole = BUILDERS["streamed"]().fit([STATES[:20], STATES[20:]])
    assert relative(model(STATES[0], 4), whole(STATES[0], 4)) < 1e-10


def test_a_run_opens_and_resumes(release, tmp_path, cli):
    expected = torch.load(release / "expected.pt")["forecasts"]["run"]
    module = KoopmanAutoencoder.load_from_checkpoint(release / "run/checkpoints/best.ckpt")
    for model in (module.to_model(), torchdmd.load(release / "run/model.pt")):
        assert relative(model(STATES[0, :2], 4), expected) < 1e-5
    out = shutil.copytree(release / "run", tmp_path / "run")
    assert "Resuming" in cli(*TRAINING, "--trainer.max_epochs", 4, "--out", out)
    assert torch.load(out / "checkpoints/last.ckpt")["epoch"] == 3


def test_the_optimizer_keeps_its_moments():
    path = FIRST / "run/checkpoints/last.ckpt"
    checkpoint, module = torch.load(path), KoopmanAutoencoder.load_from_checkpoint(path)
    before = checkpoint["optimizer_states"][0]["state"][0]
    module.on_load_checkpoint(checkpoint)
    weight, optimizer = next(module.parameters()), soap(module.parameters(), 1.0)
    optimizer.load_state_dict(checkpoint["optimizer_states"][0])
    state = optimizer.state[weight]
    assert torch.equal(state["exp_avg"], before["mean"])
    assert torch.equal(state["exp_avg_sq"], before["square"])
    assert torch.equal(state["Q"][0], before["basis0"])


def test_more_files_of_the_first_release():
    expected = torch.load(FIRST / "more/expected.pt")
    assert len(expected) == len(list((FIRST / "more").iterdir())) - 1
    for name, (arguments, result) in expected.items():
        path = FIRST / "more" / name
        if name.endswith(".ckpt"):
            model = KoopmanAutoencoder.load_from_checkpoint(path, map_location="cpu")
        elif name == "state_dict.pt":
            model = torchdmd.LowRankDMD()
            model.load_state_dict(torch.load(path))
        else:
            model = torchdmd.load(path)
        assert torch.allclose(model.eval()(*arguments), result, atol=1e-4), name


@pytest.mark.filterwarnings("ignore::torchdmd.NumericalWarning")
@pytest.mark.parametrize(
    "path",
    [path for folder in RELEASES for path in sorted(folder.glob("kinds/*.expected.pt"))],
    ids=lambda path: f"{path.parts[-3]}-{path.name.partition('.')[0]}",
)
def test_every_kind_of_model_opens_whole(path, tmp_path):
    name, saved = path.name.partition(".")[0], torch.load(path)
    loaded = torchdmd.load(path.with_name(f"{name}.pt"))
    torchdmd.save(loaded, tmp_path / "again.pt")
    models = [loaded, torchdmd.load(tmp_path / "again.pt")]
    models.append(torchdmd.load(tmp_path / "again.pt"))
    for buffer in models[-1].buffers():
        buffer.zero_()
    models[-1].load_state_dict(saved["state_dict"])
    if name in kinds.TRAINED:
        checkpoint = path.with_name(f"{name}.ckpt")
        models.append(KoopmanAutoencoder.load_from_checkpoint(checkpoint).to_model())
    elif name in kinds.UNFITTED:
        models.append(kinds.UNFITTED[name]())
        models[-1].load_state_dict(saved["state_dict"])
    for model in models:
        kinds.assert_same(kinds.results(name, model), saved["results"], 1e-6)


@pytest.mark.filterwarnings("ignore::torchdmd.NumericalWarning")
@pytest.mark.parametrize("name", [*kinds.UNFITTED, *kinds.SELECTED])
def test_a_new_fit_gives_the_released_results(name):
    saved = torch.load(RELEASES[1] / "kinds" / f"{name}.expected.pt")["results"]
    found = kinds.results(name, kinds.fitted(name))
    if name == "select_field":  # The released weights of its members vary with the CPU's rounding.
        assert relative(found["forecast"], saved["forecast"]) < 0.05
    else:
        kinds.assert_same(found, saved, 1e-5)


@pytest.mark.filterwarnings("ignore::torchdmd.NumericalWarning")
@pytest.mark.parametrize("name", [*learned.CHAINS, *learned.LEARNED])
@pytest.mark.parametrize("release", WITH_LEARNED, ids=lambda path: path.name)
def test_chains_and_learned_models_open_whole(release, name, tmp_path):
    path = release / "learned" / f"{name}.pt"
    expected = torch.load(release / "learned/expected.pt")[name]
    loaded = torchdmd.load(path)
    torchdmd.save(loaded, tmp_path / "again.pt")
    saved_again = torchdmd.load(tmp_path / "again.pt")
    from_state_dict = torchdmd.load(path)
    for values in (*from_state_dict.buffers(), *from_state_dict.parameters()):
        values.zero_()
    from_state_dict.load_state_dict(torch.load(path)["state"])
    for model in (loaded, saved_again, from_state_dict):
        kinds.assert_same(learned.results(name, model), expected, 1e-4)


@pytest.mark.filterwarnings("ignore::torchdmd.NumericalWarning")
@pytest.mark.parametrize("release", WITH_LEARNED, ids=lambda path: path.name)
def test_a_state_dict_with_a_users_encoder_opens_in_a_model_learned_again(release):
    expected = torch.load(release / "learned/expected.pt")["own_encoder"]
    model = learned.made("own_encoder")
    model.load_state_dict(torch.load(release / "learned/own_encoder.state_dict.pt"))
    found = learned.results("own_encoder", model)
    for name in ("forecast", "interval", "estimate"):
        assert relative(found[name], expected[name]) < 1e-4


@pytest.mark.filterwarnings("ignore::torchdmd.NumericalWarning")
@pytest.mark.parametrize("release", WITH_LEARNED, ids=lambda path: path.name)
def test_a_machines_state_dict_opens_in_a_model_of_todays_sizes(release):
    name = "learned_forced"
    model = learned.made(name)
    model.load_state_dict(torch.load(release / f"learned/{name}.pt")["state"])
    expected = torch.load(release / "learned/expected.pt")[name]
    found = learned.results(name, model)
    for result in ("forecast", "interval", "estimate", "spectral radius"):
        assert relative(found[result], expected[result]) < 1e-4


@pytest.mark.filterwarnings("ignore::torchdmd.NumericalWarning")
@pytest.mark.parametrize("release", [slow("unreleased"), *(path.name for path in RELEASES[3:])])
def test_the_kinds_since_format_4_open_whole(release, tmp_path):
    folder = FIRST.with_name(release) / "learned_since_4"
    if release == "unreleased":
        folder = tmp_path / "recorded"
        learned_since_4.record_since_4(folder)
    for name, expected in torch.load(folder / "expected.pt").items():
        networks = learned_since_4.networks(name)
        models = [torchdmd.load(folder / f"{name}.pt", **networks)]
        if name in learned_since_4.CHECKPOINTS:
            module = LearnedDMD.load_from_checkpoint(folder / f"{name}.ckpt", **networks)
            models.append(module.to_model())
        for model in models:
            found = learned_since_4.results(name, model)
            if release == "v4":
                expected = with_todays_recipe(expected, found)
            kinds.assert_same(found, expected, 1e-4)


@pytest.mark.filterwarnings("ignore::torchdmd.NumericalWarning")
def test_a_local_state_dict_opens_in_a_law_that_was_learned_again_and_untied():
    folder, name = FIRST.with_name("v4") / "learned_since_4", "local_masked"
    model = learned_since_4.learned(name)
    assert not model.is_tied
    model.load_state_dict(torch.load(folder / f"{name}.pt")["state"])
    found = learned_since_4.results(name, model)["forecast"]
    assert relative(found, torch.load(folder / "expected.pt")[name]["forecast"]) < 1e-4


def test_a_released_model_still_takes_holes_and_samples_after_a_fit():
    model = torchdmd.load(FIRST.with_name("v4") / "learned_since_4/local.pt")
    runs = learned_since_4.data("local")[0]
    holed = runs[0, :12].copy()
    holed[-1, 2, 3] = float("nan")
    assert relative(model.forecast(holed, 2), model.forecast(runs[0, :12], 2)) < 0.05
    with pytest.raises(ValueError, match=r"call fit\(\)"):
        model.sample(runs[0], 2, 3)
    assert model.fit(runs).sample(runs[0], 2, 3).std(0).min() > 0


def with_todays_recipe(expected, found):
    """A checkpoint's has fewer values."""
    recipe = expected["described"]["recipe"]
    if "window_columns" in found["described"]["recipe"]:
        return expected
    sizes = {key: recipe[key] for key in ("kind", "delays", "latent", "grid", "training_steps")}
    return expected | {"described": expected["described"] | {"recipe": sizes}}
