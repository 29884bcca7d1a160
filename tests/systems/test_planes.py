"""The two-dimensional fields, against laws that their equations obey."""

import numpy as np
import pytest

from torchdmd.systems import fields


def test_turbulence_balances_its_forcing_with_its_losses():
    vorticity = fields.turbulence(1, length=12).states[0, :, 0].astype(float)
    forcing = -4 * np.cos(4 * 2 * np.pi * np.arange(48) / 48)[:, None]
    squared_wavenumbers = np.add.outer(*[np.fft.fftfreq(48, 1 / 48) ** 2] * 2)
    power = np.abs(np.fft.fft2(vorticity, norm="forward")) ** 2
    losses = (power * (squared_wavenumbers / 60 + 0.1)).sum((1, 2))
    gains = (vorticity * forcing).mean((1, 2))
    enstrophy = power.sum((1, 2)) / 2
    balance = np.trapezoid(gains - losses, dx=0.25)
    assert enstrophy[-1] - enstrophy[0] == pytest.approx(balance, abs=0.01 * losses.sum() * 0.25)


def test_spirals_turn_at_about_the_rate_of_a_plane_wave():
    real, imaginary = fields.spirals(2, length=2).states.transpose(2, 1, 0, 3, 4)
    before, after = real + 1j * imaginary
    rate = np.median(np.angle(after / before)) / 0.5
    assert rate == pytest.approx(-1.4 * np.median(np.abs(before) ** 2), rel=0.1)


def test_ripples_move_and_keep_their_water():
    surface = fields.ripples(2, length=20).states
    assert np.ptp(surface.sum((2, 3, 4)), axis=1).max() < 1e-4
    assert surface[:, -1].max() < 0.5 * surface[:, 0].max()
