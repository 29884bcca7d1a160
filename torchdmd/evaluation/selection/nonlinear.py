"""Re-lifted kernels, where they predict one step far better than a linear fit."""

import torch

from torchdmd._support.progress import progress
from torchdmd.evaluation.selection.trial import Candidate, Trial
from torchdmd.linalg.cutoffs import reciprocal
from torchdmd.linalg.kernels import squared_distances
from torchdmd.models.kernel_median import KernelMedian, examples
from torchdmd.models.members import SEPARATE_FEATURES, Reduced
from torchdmd.solvers.kernel_ridge import best_penalty, discounted_window, rational

# Delays, and how much each counts of the next.
_WINDOWS = (
    *((1, 1.0), (2, 1.0), (3, 1.0), (3, 0.6), (4, 0.85), (4, 0.5), (6, 0.85), (6, 0.6)),
    *((8, 0.85), (8, 0.7), (12, 0.85), (12, 0.7), (16, 0.9), (16, 0.8), (24, 0.95), (24, 0.85)),
)
_WIDTHS = (0.5, 1.0, 2.0, 4.0, 8.0)  # in median distances
_PAIRS = 250
_WORTH = 0.6  # of a linear fit's squared error
_WORK = 500  # members × steps


def candidates(trial: Trial, rival: float) -> list[Candidate]:
    """`rival` is the least squared error, one step ahead, of the other candidates."""
    n, total, first = trial.rows.shape[1], len(trial.rows), trial.folds[0].cut
    if n > SEPARATE_FEATURES or trial.rows.is_complex() or first < 30:
        return []
    reach = min(trial.reach, first // 3, max(32 // n, 2))
    windows = [window for window in _WINDOWS if window[0] <= reach]
    gains, inputs = trial.unit[:0], None
    if trial.inputs is not None:
        spread = trial.inputs.std(0)
        gains = reciprocal(spread, spread > 0)
        inputs = [u[:-1] for u in trial.split(trial.inputs * gains, total)]
    points, y = examples(trial.split(trial.scored, total), inputs, windows[-1][0], _PAIRS)
    tried, linear = [], []
    for delays, fade in progress(windows, "Trying kernels"):
        x = discounted_window(points, delays, fade)
        linear.append(best_penalty(1 + x @ x.mT, y)[2])
        typical = float(squared_distances(x, x).median().sqrt())
        for width in (factor * typical for factor in _WIDTHS if typical):
            loss, penalty, error = best_penalty(rational(x, x, width), y)
            tried.append((loss, error, [delays, fade, width, penalty]))
    best = sorted(tried)[: min(len(tried) // 3, max(2 * _WORK // trial.steps, 5), 25) | 1]
    gain = _WORTH * min(linear) / max(min(t[1] for t in best), 1e-12 * min(linear)) if best else 0
    if not gain > 1 or best[0][1] > n * rival:
        return []
    settings = [setting for *_, setting in best]
    low, high = (pick(setting[0] for setting in settings) for pick in (min, max))
    name = f"the median of {len(best)} re-lifted kernels on {low} to {high} delays"

    def build(_: int) -> torch.nn.Module:
        return Reduced(KernelMedian(settings, gains.tolist()), trial.unit, n, trial.steps)

    return trial.enter("kernel", name, build, gain**2)
