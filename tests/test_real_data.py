"""Published and independently measured values, on public data."""

import numpy as np
import pytest
import scipy.io

import torchdmd
from experiments.datasets import RIDGE_CASES
from tests.helpers import distance, relative
from torchdmd import DelayDMD, ExtendedDMD, LowRankDMD
from torchdmd.dictionaries import Polynomial


def rows(path, **options):
    return torchdmd.read(path, **options).trajectories[0]


def nearest(values, target):
    values = np.abs(np.asarray(values))
    return values[np.abs(values - target).argmin()]


def test_cylinder_harmonics(shared):
    dmd = LowRankDMD(None, dt=0.1).fit(rows(shared / "cylinder/vonKarman_a.dat")[2000:])
    for omega in (1.12502, 2.25004, 3.37504, 4.50015):
        assert nearest(2 * np.pi * dmd.spectrum().frequency, omega) == pytest.approx(
            omega, abs=1e-5
        )


def test_strouhal_number(shared):
    dmd = LowRankDMD(6, dt=0.6).fit(rows(shared / "cylinder-pod20/297_trainData.npz")[200:])
    assert nearest(2 * dmd.spectrum().frequency, 0.17) == pytest.approx(0.1695, abs=1e-4)


def test_two_complex_waves(shared):
    dmd = LowRankDMD(2).fit(rows(shared / "pydmd/input_sample.npy", time_axis=1))
    expected = [-0.809016994 + 0.587785252j, -0.473868662 + 0.880595532j]
    assert distance(dmd.spectrum().eigenvalues, expected) < 1e-8


@pytest.mark.parametrize(("ridge", "period"), [(0.0, 12.5), ("auto", 12.2)])
def test_the_seasons_of_the_sea(shared, ridge, period):
    sea = rows(shared / "sst/ostia_monthly.nc").astype(float)
    dmd = LowRankDMD(10, ridge).fit(sea - sea.mean(0))
    assert 1 / nearest(dmd.spectrum().frequency, 1 / 12) == pytest.approx(period, abs=0.1)


@pytest.mark.parametrize("name", RIDGE_CASES)
def test_a_validated_ridge_holds_up_beside_exact_dmd(shared, name):
    load, rank = RIDGE_CASES[name]
    data = load(shared)
    train, test = np.split(data, [len(data) * 3 // 4])
    u, sigma, vh = np.linalg.svd(train[:-1], full_matrices=False)
    exact = test[:-1] @ (vh[:rank].T / sigma[:rank]) @ (u[:, :rank].T @ train[1:])
    ours = LowRankDMD(rank, "auto").fit(train)(test[:-1])[:, 0]
    assert relative(ours, test[1:]) <= 1.05 * relative(exact, test[1:])


def test_slow_manifold_rates(shared):
    path = shared / "deepkoopman/DiscreteSpectrumExampleTrajs.csv"
    data = np.loadtxt(path, delimiter=",").reshape(20, 1001, 2)
    rates = ExtendedDMD(Polynomial(2), None, dt=0.02).fit(data).spectrum().growth_rate
    for rate in (0.05, 0.1, 1):
        assert nearest(rates, rate) == pytest.approx(rate, abs=1e-4)


def test_delays_find_the_day(shared):
    data = rows(shared / "ett/ETTh1.csv")[:4000]
    dmd = DelayDMD(48, 16).fit((data - data.mean(0)) / data.std(0))
    assert 1 / nearest(dmd.spectrum().frequency, 1 / 24) == pytest.approx(24, abs=0.5)


def test_delays_find_the_grid_oscillation(shared):
    data = scipy.io.loadmat(shared / "pmu/case3row.mat")["num"][1529:1980, 12:100:5]
    dmd = DelayDMD(30, 10, dt=1 / 30).fit(data - data.mean(0))
    assert nearest(dmd.spectrum().frequency, 1.14) == pytest.approx(1.14, abs=0.01)
