"""`select` and the fit over a horizon on real series, beside their baselines.

python -m experiments.forecasting [--data FOLDER] [--only seven,others,ett,chaos,spectrum,peers]
"""

import time

import numpy as np
import torch

import torchdmd
from experiments import common, series

# The published MSEs of FITS (Xu et al., 2024).
FITS = {96: 0.372, 192: 0.404, 336: 0.427, 720: 0.424}


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def selected(split):
    """The error of `select`, and the coverage of its 90% intervals."""
    model = torchdmd.select(split.train, split.steps, scale=split.unit, quiet=True)
    history = split.around(model.context, 0)
    low, high = (bound.numpy() for bound in model.interval(history, split.steps))
    covered = float(np.mean((low <= split.truth) & (split.truth <= high)))
    return split.error(model.forecast(history, split.steps)), covered


def seven(folder):
    print("| Series | Naive | One-step fit | `select` | Coverage |\n" + "|---" * 5 + "|")
    rows = []
    for name, *problem in series.seven(folder):
        split = series.Split(*problem)
        plain = torchdmd.LowRankDMD(ridge="auto").fit(split.train)
        one_step = split.error(plain.forecast(split.around(1, 0), split.steps))
        rows.append((split.naive(), one_step, *selected(split)))
        print(f"| {name} | " + " | ".join(f"{v:.3f}" for v in rows[-1]) + " |", flush=True)
    *errors, coverage = zip(*rows, strict=True)
    means = [*map(geometric_mean, errors), np.mean(coverage)]
    print("| mean | " + " | ".join(f"{v:.3f}" for v in means) + " |")


def others(_):
    ratios = {False: {}, True: {}}
    for name, rows, steps, season, held_back in series.packaged():
        split = series.Split(rows[-5000:], steps, season)
        ratios[held_back][name] = selected(split)[0] / split.naive()
    for held_back, each in ratios.items():
        lost = {name: round(ratio, 2) for name, ratio in each.items() if ratio > 1}
        print(
            f"{len(each)} {'held-back' if held_back else 'development'} series: "
            f"{geometric_mean([*each.values()]):.3f} x naive; above it: {lost}"
        )


def ett(folder):
    """Choose on the training and validation parts, but fit only the first, as the peers do."""
    rows = series.ett(folder)
    for steps, published in FITS.items():
        model = torchdmd.select(rows[:11520], steps, scale=None, quiet=True).fit(rows[:8640])
        fixed = torchdmd.DelayDMD(720, None, "auto", horizon=steps, shared=True, center="window")
        ours, plain = (
            float(torchdmd.backtest(each, rows, steps, start=11520).rmse.square().mean())
            for each in (model, fixed.fit(rows[:8640]))
        )
        print(f"ETTh1, {steps} steps: select {ours:.4f}, 720 delays {plain:.4f}, FITS {published}")


def chaos(folder):
    errors, naive = [], []
    for x in series.chaotic(folder):
        forecast = torchdmd.select(x[:150], 29, quiet=True).forecast(x[:150], 29).numpy()
        errors.append(series.smape(forecast, x[150:179]))
        naive.append(series.smape(x[149], x[150:179]))
    print(f"Chaos, median sMAPE: {np.median(errors):.1f}; the last state {np.median(naive):.1f}")


def spectrum(_):
    errors = {1: [], 12: []}
    for seed in range(11):
        x, truth = series.randomly_driven(seed)
        for horizon, each in errors.items():
            found = (
                torchdmd.DelayDMD(12, 4, 0.0, horizon=horizon).fit(x).spectrum().eigenvalues.numpy()
            )
            each.append(np.abs(truth[:, None] - found).min(1).max())
    for horizon, each in errors.items():
        print(f"Eigenvalue error at a horizon of {horizon}: {np.median(each):.4f}")


def peers(folder):
    """The peers fit each column, and then follow the data without refitting."""
    from statsforecast.models import AutoARIMA, AutoETS

    split = series.Split(*next(p[1:] for p in series.seven(folder) if p[0] == "ETTh1"))
    start = time.perf_counter()
    model = torchdmd.select(split.train, split.steps, quiet=True)
    seconds = time.perf_counter() - start
    error = split.error(model.forecast(split.around(model.context, 0), split.steps))
    print(f"select: RMSE {error:.3f}, fitted in {seconds:.0f} s", flush=True)
    # AutoARIMA's search with a season takes hours on these rows.
    for peer in (AutoETS(season_length=24), AutoARIMA(approximation=True)):
        seconds, columns = 0.0, []
        for train, histories in zip(split.train.T, split.around(1008, 0).T, strict=True):
            start = time.perf_counter()
            fitted = peer.new().fit(train)
            seconds += time.perf_counter() - start
            columns.append([fitted.forward(h.copy(), split.steps)["mean"] for h in histories.T])
        error = split.error(np.moveaxis(columns, 0, -1))
        print(f"{peer}: RMSE {error:.3f}, fitted in {seconds:.0f} s", flush=True)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (seven, others, ett, chaos, spectrum, peers)}
    parser = common.parser(__doc__, data=True)
    parser.add_argument("--only", default=",".join(studies))
    arguments = parser.parse_args()
    with torch.no_grad():
        for name in arguments.only.split(","):
            studies[name](arguments.data)
