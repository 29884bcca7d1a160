from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from torchdmd import LowRankDMD
from torchdmd.systems import SYSTEMS, simulate_wake

EQUATIONS = {
    "slow_manifold": lambda a, b: [-0.05 * a, -(b - a**2)],
    "pendulum": lambda x, v: [v, -np.sin(x)],
    "mean_field": lambda x, y, z: [
        x / 10 - y - x * z / 10,
        x + y / 10 - y * z / 10,
        10 * (x * x + y * y - z),
    ],
    "duffing": lambda x, v: [v, x - v / 2 - x**3],
    "van_der_pol": lambda x, v: [v, v - x * x * v - x],
}


@pytest.mark.parametrize("name", [name for name in SYSTEMS if not SYSTEMS[name].force])
def test_trajectories_agree_with_scipy(name):
    system = SYSTEMS[name]
    states = system.simulate(3)[2].numpy()
    times = system.dt * np.arange(system.steps + 1)
    exact = solve_ivp(
        lambda t, x: EQUATIONS[name](*x),
        times[[0, -1]],
        states[0],
        t_eval=times,
        rtol=1e-12,
        atol=1e-12,
    )
    np.testing.assert_allclose(states, exact.y.T, atol=1e-6)


def test_each_torque_acts_until_the_next_snapshot():
    rows = SYSTEMS["forced_pendulum"].simulate(3)[2].numpy()
    for (*state, u), after in pairwise(rows[:11]):
        exact = solve_ivp(
            lambda t, x, u=u: [x[1], u - x[1] / 5 - np.sin(x[0])], (0, 0.1), state, rtol=1e-12
        )
        np.testing.assert_allclose(after[:2], exact.y[:, -1], atol=1e-6)


def test_the_wake_sheds_vortices_near_the_known_strouhal_number():
    fields, dt = simulate_wake(170)
    frequency = LowRankDMD(3, dt=dt).fit(fields[130:].flatten(1)).spectrum().frequency
    # It is 0.165 in open flow, and higher in a channel seven diameters wide.
    assert 0.165 < frequency.max() < 0.195
