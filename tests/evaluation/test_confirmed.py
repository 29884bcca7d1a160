"""`spectrum().confirmed` of closed-form models."""

import json

import numpy as np
import pytest
import torch

import torchdmd
from experiments import spurious
from experiments.known_spectra import known
from experiments.spectra import scored, selected, with_delays
from tests.helpers import distance, waves
from torchdmd import DelayDMD, LowRankDMD


def test_it_is_none_until_held_out_data_has_judged_and_again_after_a_new_fit(tmp_path):
    data, eigenvalues = waves(600, 3, decay=1.0, noise=0.1)
    assert LowRankDMD().fit(data).spectrum().confirmed is None
    torchdmd.save(torchdmd.select(data, 4, quiet=True), tmp_path / "model.pt")
    model = torchdmd.load(tmp_path / "model.pt")
    spectrum = model.spectrum()
    assert spectrum.confirmed.dtype == torch.bool
    assert distance(spectrum.eigenvalues[spectrum.confirmed], eigenvalues) < 1e-3
    assert model.fit(data).spectrum().confirmed is None


@pytest.mark.parametrize("flags", [[], ["--delays", 6], ["--delays", 6, "--horizon", 6]])
def test_fit_saves_its_verdict_and_leads_with_the_confirmed_modes(cli, tmp_path, flags):
    data, eigenvalues = waves(600, 12, decay=1.0, strengths=[1, 3], noise=0.05)
    np.save(tmp_path / "a.npy", data)
    printed = cli("fit", tmp_path / "a.npy", "--rank", 10, *flags, "--out", tmp_path / "fit")
    spectrum = torchdmd.load(tmp_path / "fit/model.pt").spectrum()
    assert distance(spectrum.eigenvalues[spectrum.confirmed], eigenvalues) < 5e-3
    assert "confirms 4 of the 10 eigenvalues" in printed
    summary = json.loads((tmp_path / "fit/summary.json").read_text())
    assert summary["confirmed"] == spectrum.confirmed.tolist()
    first_two = [mode["index"] for mode in summary["modes"][:2]]
    assert first_two == spectrum.leading()[:2]
    assert spectrum.eigenvalues[first_two].angle().tolist() == pytest.approx([0.8, 0.3], abs=1e-3)
    assert 'class="faded"' in (tmp_path / "fit/report.html").read_text("utf-8")


def test_noise_is_said_to_have_no_confirmed_eigenvalue(cli, tmp_path):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).standard_normal((500, 4)))
    printed = cli("fit", tmp_path / "a.npy", "--delays", 8, "--rank", 12, "--out", tmp_path / "fit")
    assert "confirms no eigenvalue: the spectrum is continuous" in printed


def test_with_delays_few_spurious_modes_pass():
    true, false, *_ = spurious.rates(2, 2000, lambda: DelayDMD(12, 12, "auto"), 12)
    assert true < 0.3
    assert false > 0.85


@pytest.mark.slow
def test_lines_that_a_short_window_merges_are_not_confirmed():
    system = known("tones", seed=7, noise=0.05)
    assert scored(with_delays(system, 0), system)["false"] == 0


@pytest.mark.slow
@pytest.mark.parametrize(("name", "seed"), [("tones", 10), ("forced", 12)])
def test_select_confirms_no_merged_lines_and_no_bent_poles(name, seed):
    system = known(name, seed, noise=0.05)
    assert scored(selected(system, seed), system)["false"] == 0


def test_known_inputs_do_not_count_against_a_mode():
    random = np.random.default_rng(0)
    pushes, states = random.standard_normal((800, 1)), np.zeros(800, complex)
    for t in range(799):
        states[t + 1] = 0.9 * np.exp(0.4j) * states[t] + pushes[t, 0]
    data = states[:, None].view(float) + 0.02 * random.standard_normal((800, 2))
    spectrum = torchdmd.select(data, 4, pushes, quiet=True).spectrum()
    poles = 0.9 * np.exp([0.4j, -0.4j])
    assert distance(spectrum.eigenvalues[spectrum.confirmed], poles) < 0.005
