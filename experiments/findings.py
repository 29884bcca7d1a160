"""How often the report's periods are false, and how often it misses a clear one.

Signals are seeded, and their content is known. A stated period is right within 5%, or within the
range over which the true one drifts. A clear cycle has a tenth of the variance, and five periods;
under a strong trend, a tenth of what that leaves. Then, how often it says that a fit beats the
baselines, on signals that nothing can forecast better, and on some that a fit can.
"""

import warnings
from collections import Counter

import numpy as np
from scipy.signal import lfilter

from experiments import common
from torchdmd import LowRankDMD
from torchdmd.evaluation.assessment import hold_out
from torchdmd.evaluation.cycles.content import find_content
from torchdmd.evaluation.cycles.segments import segments
from torchdmd.evaluation.splits import split_tail

CYCLIC = ("noisy", "trend", "on a walk", "harmonics", "drifting", "oversampled", "transient")
KINDS = (*CYCLIC, "random walk", "smooth walk", "red noise", "white noise", "step")
KINDS += ("under a strong trend", "strong trend alone")
CYCLIC += ("under a strong trend",)
PERSISTENCE = {"random walk": 1.0, "white noise": 0.0, "red noise, with a gain of 13%": 0.5}


def strong_trend(seed, rows, n):
    """It holds 95 to 99.9% of the variance, and may bend."""
    random, t = np.random.default_rng(seed), np.linspace(0, 1, rows)[:, None]
    shape = [t, t + t**2, np.exp(2 * t), np.sqrt(t + 0.1)][random.integers(4)]
    return random.choice([5, 10, 30]) * random.uniform(0.7, 1.3, n) * shape / shape.std()


def signal(kind, seed):
    """The data; and for each cycle its period, the tolerance, and whether it is clear."""
    random = np.random.default_rng([KINDS.index(kind), seed])
    rows = int(random.choice([4000, 9000] if kind == "oversampled" else [150, 400, 1500]))
    n, t = int(random.choice([1, 1, 2, 5, 40])), np.arange(rows)[:, None]
    noise = random.standard_normal((rows, n))
    if kind not in CYCLIC:
        return {
            "random walk": noise.cumsum(0) + random.choice([0, 2]) * random.normal(size=(rows, n)),
            "smooth walk": noise.cumsum(0).cumsum(0),
            "red noise": lfilter([1], [1, -random.uniform(0.5, 0.98)], noise, axis=0),
            "white noise": noise + 5,
            "strong trend alone": lfilter([1], [1, -0.6], noise, axis=0)
            + strong_trend(seed, rows, n),
            "step": 0.2 * noise + (t > random.uniform(0.1, 0.9, n) * rows),
        }[kind], []
    period = np.exp(random.uniform(np.log(4), np.log(rows / 6)))
    period = rows / random.uniform(3, 9) if kind == "oversampled" else period
    periods = [period, period / random.uniform(1.6, 3)][: random.integers(1, 3)]
    if kind == "harmonics":
        periods = [max(period, 9) / k for k in (1, 2, 3)]
    periods = [each for each in periods if each > 2.2]
    drift = 0.1 * (kind == "drifting")
    clock = t + drift * (t**2 / rows - t)
    waves = [
        random.uniform(0.5, 1.5, n) * np.cos(2 * np.pi * clock / each + random.uniform(0, 7, n)) / k
        for k, each in enumerate(periods, 1)
    ]
    size = random.choice([0.01, 0.3, 0.7])
    if kind == "transient":
        fading = np.exp(-t / max(random.uniform(0.1, 0.4) * rows, 2.5 * period))
        waves, size = [wave * fading for wave in waves], size / 5
    data = sum(waves) + size * noise + random.choice([0, 20])
    if kind == "trend":
        data += random.normal(size=n) * 3 * (t / rows) ** random.choice([1, 2])
    if kind == "on a walk":
        data += random.normal(size=(rows, n)).cumsum(0) / np.sqrt(rows)
    shares = [wave.var(0).sum() / data.var(0).sum() for wave in waves]
    if kind == "under a strong trend":
        data += strong_trend(seed, rows, n)
    clear = [share > 0.1 and rows > 5 * each for share, each in zip(shares, periods, strict=True)]
    return data, list(zip(periods, [0.05 + drift] * len(periods), clear, strict=True))


def counts(kind, seeds):
    found = Counter()
    for seed in seeds:
        data, truth = signal(kind, seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            guesses = LowRankDMD(ridge=0.0).fit(data).spectrum().eigenvalues.tolist()
        guesses = [value for value in guesses if value.imag >= 0]
        cycles = find_content(segments([data], None, None), guesses).cycles[:3]
        hits = [[abs(c.frequency * p - 1) < slack for p, slack, _ in truth] for c in cycles]
        found.update(stated=len(cycles), false=sum(not any(row) for row in hits))
        for index, (*_, clear) in enumerate(truth):
            found.update(clear=int(clear), missed=int(clear and not any(r[index] for r in hits)))
    return found


def claims_a_win(kind, seed):
    """As `torchdmd fit --center` would."""
    random = np.random.default_rng([list(PERSISTENCE).index(kind), seed])
    rows, n = int(random.choice([150, 400, 1500])), int(random.choice([1, 1, 2, 5]))
    data = [lfilter([1], [1, -PERSISTENCE[kind]], random.standard_normal((rows, n)), axis=0)]
    head = split_tail(data, 0.25)[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        held_out = hold_out(LowRankDMD(None, "auto", center=True).fit(head), head, data)
    return any(held_out.gains()[1])


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--first-seed", type=int, default=1000, help="lower ones shaped the test")
    first = parser.parse_args().first_seed
    found = {kind: counts(kind, range(first, first + 100)) for kind in KINDS}
    found["all"] = sum(found.values(), Counter())
    columns = ["stated", "false", "clear", "missed"]
    common.show(["signals", *columns], ([k, *(v[c] for c in columns)] for k, v in found.items()))
    seeds = range(first, first + 100)
    wins = ([kind, sum(claims_a_win(kind, seed) for seed in seeds)] for kind in PERSISTENCE)
    common.show(["signals", "said to beat the baselines, of 100"], wins)


if __name__ == "__main__":
    main()
