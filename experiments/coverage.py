"""How often the bootstrap's 90% intervals hold the truth, on a known linear system."""

import numpy as np

from experiments import common
from torchdmd import Bootstrap, LowRankDMD

MODULUS, ANGLE, TRIALS, STEPS = 0.95, 0.4, 200, 10
A = MODULUS * np.array([[np.cos(ANGLE), -np.sin(ANGLE)], [np.sin(ANGLE), np.cos(ANGLE)]])


def trial(seed: int, T: int, sensor_noise: float) -> list[float]:
    rng, states = np.random.default_rng(seed), [np.zeros(2)]
    for push in rng.standard_normal((100 + T + STEPS, 2)):
        states.append(A @ states[-1] + push)
    data = np.array(states[101:])
    data += sensor_noise * data.std() * rng.standard_normal(data.shape)
    past, future = data[:T], data[T:]
    bootstrap = Bootstrap(LowRankDMD(2, 0.0).fit(past), past, samples=100, seed=seed)

    def held(interval, truth, index) -> float:
        low, high = (bound.numpy()[index] for bound in interval)
        return float(np.mean((low <= truth) & (truth <= high)))

    forecast = bootstrap.forecast(past[-1], STEPS)
    return [
        held(bootstrap.frequency, ANGLE / (2 * np.pi), 0),
        held(bootstrap.modulus, MODULUS, 0),
        held(forecast, future[0], 0),
        held(forecast, future[-1], -1),
    ]


def main() -> None:
    common.parser(__doc__).parse_args()

    def row(T: int, noise: float) -> list:
        shares = np.mean([trial(seed, T, noise) for seed in range(TRIALS)], 0)
        return [T, f"{noise:.0%}", *(f"{share:.0%}" for share in shares)]

    header = ["snapshots", "sensor noise", "frequency", "modulus", "1 step", f"{STEPS} steps"]
    common.show(header, (row(*case) for case in ((100, 0.0), (1000, 0.0), (1000, 0.2))))


if __name__ == "__main__":
    main()
