"""Theorem 1 on given features, against dense formulas and exact eigenvalues."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import distance, relative, waves
from torchdmd.learned.spectrum import feature_fit
from torchdmd.learned.spectrum.feature_fit import fit_features
from torchdmd.learned.spectrum.series import Series, sampled_stretches
from torchdmd.operators.confirmation import Evidence


def series_of(states, lengths=None):
    states = torch.as_tensor(states)
    features = torch.cat([torch.ones_like(states[:, :1]), states], 1)
    return Series.of(features, states, lengths or [len(states)])


def test_exact_waves_get_their_own_rank_and_are_all_confirmed():
    states, eigenvalues = waves(200, 6)
    fit = fit_features(series_of(states + 3), None)
    assert distance(fit.verdict.eigenvalues, eigenvalues) < 1e-8
    assert fit.verdict.confirmed.all()
    assert relative(fit.equilibrium[1:], np.full(6, 3)) < 1e-6


def test_one_feature_gets_the_delays_that_its_waves_need():
    states, eigenvalues = waves(400, 1, decay=1.0, noise=0.02)
    fit = fit_features(series_of(states), None)
    assert fit.delays > 1
    assert distance(fit.verdict.eigenvalues[fit.verdict.confirmed], eigenvalues) < 5e-4


def test_the_factors_are_the_best_of_their_rank():
    """Reduced-rank regression is the least-squares fit, cut by an SVD of its predictions."""
    runs = [waves(7, 3, noise=0.3, seed=seed)[0] for seed in range(20)]
    fit = fit_features(series_of(np.concatenate(runs), [7] * 20), 2)
    assert fit.delays == 1
    x, y = (np.concatenate([run[rows] for run in runs]) for rows in (slice(-1), slice(1, None)))
    # It weighs the states by what they tell of the next two.
    seen = [*runs[:16], runs[16][:5]]
    past = np.concatenate([run[:-2] for run in seen])
    coming = np.concatenate([np.hstack([run[1:-1], run[2:]]) for run in seen])
    weights = np.linalg.lstsq(past - past.mean(0), coming - coming.mean(0))[0]
    x, y = ((side - side.mean(0)) @ weights for side in (x, y))
    full = np.linalg.lstsq(x, y, rcond=1e-10)[0]
    kept = np.linalg.svd(x @ full)[2][:2].T
    assert distance(np.linalg.eigvals(kept.T @ full @ kept), torch.linalg.eigvals(fit.S)) < 1e-6
    assert float(fit.errors[0]) == pytest.approx(np.square(y - x @ full @ kept @ kept.T).sum())


@pytest.mark.parametrize("rows", [2, 3, 13, 14, 40])
@pytest.mark.parametrize("size", [0.0, 1.0])
def test_few_rows_of_noise_or_of_nothing_give_a_finite_fit_that_confirms_nothing(rows, size):
    fit = fit_features(series_of(size * np.random.default_rng(0).normal(size=(rows, 3))), None)
    assert all(part.isfinite().all() for part in (fit.S, fit.estimator, fit.output))
    assert fit.verdict is None or not fit.verdict.confirmed.any()


@given(st.lists(st.integers(2, 300), min_size=1, max_size=30), st.integers(50, 2000))
def test_sampled_stretches_cross_no_seam_and_reach_the_end(lengths, most):
    stretches = sampled_stretches(lengths, most, longest=64)
    run_of = np.repeat(np.arange(len(lengths)), lengths)
    rows = [row for stretch in stretches for row in stretch]
    assert all(len(each) > 1 and run_of[each[0]] == run_of[each[-1]] for each in stretches)
    assert rows == sorted(set(rows))
    assert rows[-1] == sum(lengths) - 1
    assert len(rows) == sum(lengths) or sum(lengths) > most


@settings(max_examples=15)
@given(
    st.lists(st.sampled_from([2, 3, 5, 90]), min_size=1, max_size=25), st.sampled_from([None, 7])
)
def test_runs_of_any_lengths_give_a_fit_whose_pairs_are_judged_alike(lengths, rank):
    states = waves(sum(lengths), 2, decay=1.0, noise=0.05)[0]
    fit = fit_features(series_of(states, lengths), rank)
    assert torch.allclose(fit.S, fit.L.mT @ fit.R)
    if fit.verdict is not None:
        confirmed = fit.verdict.eigenvalues[fit.verdict.confirmed]
        assert abs(confirmed.imag.sum()) < 1e-9


def test_a_given_rank_gets_the_delays_that_can_hold_it():
    assert len(fit_features(series_of(waves(300, 1, noise=0.05)[0]), 12).S) == 12


def rank_of_the_choice(monkeypatch, series, extra_error, forecasts=False):
    """Between a fit of rank 4 that confirms nothing, and one of rank 2 that forecasts worse."""

    def candidate(rank, is_confirmed, error):
        ones = torch.ones(rank, dtype=torch.float64)
        evidence = Evidence(ones.cdouble(), 0 * ones, ones.bool() & is_confirmed, 0 * ones)
        return feature_fit._Candidate(1, evidence, ones / rank, error)

    both = [candidate(4, False, 1e-4), candidate(2, True, 1e-4 + extra_error)]
    monkeypatch.setattr(feature_fit, "_candidates", lambda *ignored: both)
    return len(fit_features(series, None, forecasts).S)


@pytest.mark.parametrize(("noise", "rank"), [(0.0, 4), (0.5, 2)])
def test_a_forecast_gives_way_to_sharp_modes_only_within_the_noise(monkeypatch, noise, rank):
    series = series_of(waves(200, 6, decay=1.0, noise=noise)[0])
    assert rank_of_the_choice(monkeypatch, series, 1e-4, forecasts=True) == rank


@pytest.mark.parametrize(("extra_error", "rank"), [(2e-4, 2), (1e-3, 4)])
def test_a_free_response_takes_a_nearly_as_good_fit_that_confirms(monkeypatch, extra_error, rank):
    series = series_of(waves(200, 6)[0])._replace(is_simulated=True)
    assert rank_of_the_choice(monkeypatch, series, extra_error) == rank


@pytest.mark.parametrize(("weak", "count"), [(0.8 + 0.4j, 2), (0.3 + 0.85j, 4)])
def test_a_free_response_confirms_no_weak_mode_within_the_width_of_a_strong_one(weak, count):
    starts = np.random.default_rng(0).normal(size=(40, 1, 2, 2)) @ [1, 1j] * [1, 0.25]
    courses = (starts * np.array([0.85 + 0.42j, weak]) ** np.arange(32)[:, None]).reshape(-1, 2)
    series = series_of(np.hstack([courses.real, courses.imag]), [32] * 40)
    verdict = fit_features(series._replace(is_simulated=True), 4).verdict
    assert verdict.shares.min() > 0.02
    assert int(verdict.confirmed.sum()) == count
