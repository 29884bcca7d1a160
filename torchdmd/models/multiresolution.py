"""`MultiresolutionDMD`: which waves a recording holds, and when."""

import math
from collections.abc import Iterable, Iterator
from typing import Self

import torch
from torch import Tensor

from torchdmd._support import checks, memory
from torchdmd._support.errors import NotFittedError
from torchdmd._support.module import Model
from torchdmd._support.tensors import (
    Array,
    Trajectories,
    double_dtype,
    fitting,
    to_double,
)
from torchdmd.linalg.cutoffs import energy, identity, squared_norm, tolerance
from torchdmd.solvers import pencil
from torchdmd.stages import trajectories as data
from torchdmd.stages.observed import Observed
from torchdmd.stages.scale import check_scale, weighed

_SHORTEST, _SAMPLES_PER_CYCLE = 8, 12


class MultiresolutionDMD(Model, name="MultiresolutionDMD"):
    """Take the slow waves from the whole recording, then from each half of the rest, and so on.

    It describes a recording, and does not forecast. Each mode has a `level`, a window from `start`
    to `stop`, a `frequency`, a `growth_rate`, an `amplitude` and a column of `modes`, strongest
    first. Of a conjugate pair in real data, only the positive frequency is listed.

    Args:
        rank: The most eigenvalues in a window.
        levels: How many. By default, down to windows of 16 to 31 snapshots. The last level keeps
            fast waves too.
        cycles: A wave is slow if it has at most so many cycles in the window.
        dt: As in `LowRankDMD`, like `scale`.

    >>> t = torch.arange(1024.0)[:, None]
    >>> x = torch.sin(0.01 * t) + 3 * torch.sin(0.3 * t) * ((t >= 512) & (t < 640))
    >>> found = MultiresolutionDMD().fit(x)
    >>> round(2 * math.pi * found.frequency[0].item(), 1), bool(512 <= found.start[0] < 640)
    (0.3, True)
    """

    _rates: Tensor  # per step, for each window of each level, (W, r)
    _coefficients: Tensor  # of `pencil.waves`, (W, r, n)
    _amplitudes: Tensor  # (W, r), and zero for a place that is not used
    _sizes: Tensor  # the numbers of snapshots and of levels
    _like: Tensor  # is empty, and has the type of the data
    _arguments = ("rank", "levels", "cycles", "dt", "scale")
    _settings = ("dt",)
    _exact = ("_rates", "_amplitudes", "_sizes")

    def __init__(
        self,
        rank: int = 6,
        levels: int | None = None,
        cycles: float = 2.0,
        dt: float = 1.0,
        *,
        scale: str | Array | None = None,
    ) -> None:
        super().__init__()
        self.rank, self.cycles = checks.integer("rank", rank), checks.positive("cycles", cycles)
        self.levels = None if levels is None else checks.integer("levels", levels)
        self.dt, self.scale = checks.positive("dt", dt), check_scale(scale)
        self._declare("_coefficients", "_like", *self._exact)

    @property
    def fitted(self) -> bool:
        return len(self._sizes) > 0

    def fit(
        self,
        trajectory: Trajectories,
        *,
        inputs: None = None,
        device: torch.device | str | None = None,
    ) -> Self:
        """Fit one recording, (T, n)."""
        states = data.from_trajectories(trajectory, self._like.device, device)
        if inputs is not None or len(states.lengths or []) != 1:
            raise ValueError(
                "MultiresolutionDMD describes one recording: give one trajectory, and no inputs"
            )
        T, most = states.rows, (states.rows // _SHORTEST).bit_length()
        levels = self.levels or max(most - 1, 1)
        if levels > most:
            raise ValueError(
                f"{levels} level(s) need at least {_SHORTEST} · 2^{levels - 1} snapshots, got {T}"
            )
        samples = max(round(_SAMPLES_PER_CYCLE * self.cycles), 2 * self.rank + 4)
        size = 16 * states.features * (4 * T + 2**levels * min(self.rank, T)) + 64 * T * min(
            samples, T
        )
        memory.ensure(size, "This fit", "Use fewer features, levels or cycles.", states.device)
        with fitting(states.device):
            unit = weighed(Observed(states), check_scale(self.scale)).unit
            rest = to_double(Observed(states).runs()[0])
            rest = rest.clone() if unit is None else rest / unit
            floor = (10 * tolerance(states.dtype)) ** 2 * squared_norm(rest) / T
            parts = [
                self._take(rest, level, level == levels - 1, samples, floor)
                for level in range(levels)
            ]
            rates, coefficients, amplitudes = map(torch.cat, zip(*parts, strict=True))
            self._store(
                _rates=rates,
                _coefficients=(coefficients if unit is None else coefficients * unit).to(
                    states.dtype.to_complex()
                ),
                _amplitudes=amplitudes,
                _sizes=amplitudes.new_tensor([T, levels]),
                _like=rest.new_empty(0, dtype=states.dtype),
            )
        return self

    def reconstruct(self, levels: int | Iterable[int] | None = None) -> Tensor:
        """The recording as the modes of these levels give it, (T, n). By default, of all."""
        T, count = self._extent()
        chosen = (
            range(count) if levels is None else levels if isinstance(levels, Iterable) else [levels]
        )
        total = self._like.new_zeros(
            T, self._coefficients.shape[2], dtype=double_dtype(self._like.dtype)
        )
        for level in chosen:
            if checks.integer("level", level, least=0) >= count:
                raise ValueError(f"expected levels from 0 to {count - 1}, got {level}")
            rows = slice(2**level - 1, 2 ** (level + 1) - 1)
            terms = pencil.waves(self._rates[rows], _length(T, level))
            total += _joined(terms, to_double(self._coefficients[rows]), total)
        return total.to(self._like.dtype)

    @property
    def frequency(self) -> Tensor:
        return self._listed(self._rates.imag) / (2 * math.pi * self.dt)

    @property
    def growth_rate(self) -> Tensor:
        return self._listed(self._rates.real) / self.dt

    @property
    def amplitude(self) -> Tensor:
        """The root mean square of each mode's part of the (scaled) states, within its window."""
        return self._listed(self._amplitudes)

    @property
    def modes(self) -> Tensor:
        """(n, modes), of unit norm."""
        modes = self._listed(self._coefficients)
        return (modes / torch.linalg.vector_norm(modes, dim=1, keepdim=True)).mT

    @property
    def level(self) -> Tensor:
        return self._of_windows(0).long()

    @property
    def start(self) -> Tensor:
        """In units of time, from the first snapshot."""
        return self._of_windows(1) * self.dt

    @property
    def stop(self) -> Tensor:
        return self._of_windows(2) * self.dt

    def _extent(self) -> tuple[int, int]:
        if not self.fitted:
            raise NotFittedError("this model is not fitted yet: call fit() first")
        T, levels = self._sizes.tolist()
        return int(T), int(levels)

    def _listed(self, values: Tensor) -> Tensor:
        self._extent()
        amplitudes, order = self._amplitudes.flatten().sort(descending=True, stable=True)
        return values.flatten(0, 1)[order[amplitudes > 0]]

    def _of_windows(self, column: int) -> Tensor:
        T, levels = self._extent()
        facts = [(k, s, s + _length(T, k))[column] for k in range(levels) for s in _starts(T, k)]
        return self._listed(self._sizes.new_tensor(facts)[:, None].expand_as(self._amplitudes))

    def _take(
        self, rest: Tensor, level: int, last: bool, samples: int, floor: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Fit all windows of a level at once, and take their slow waves from `rest`."""
        T, length = len(rest), _length(len(rest), level)
        if T % 2**level:
            starts = torch.tensor(list(_starts(T, level)), device=rest.device)
            windows = rest[starts[:, None] + torch.arange(length, device=rest.device)]
        else:
            windows = rest.unflatten(0, (-1, length))
        rates, found = pencil.rates(
            windows, self.rank, length if last and length < 8 * samples else samples, floor
        )
        terms = pencil.waves(rates, length) * found[:, None]
        # Fast waves are fitted too, so that none of them leaks into a slow one.
        gram = terms.mH @ terms
        gram = (
            gram
            + torch.diag_embed(1e-12 * energy(terms, 1))
            + 1e-30 * identity(rates.shape[1], gram)
        )
        inverse = torch.linalg.solve_ex(gram, terms.mH).result
        found = found & (pencil.is_slow(rates, length, self.cycles) | last)
        gains, paired = found.double(), torch.zeros_like(found)
        if rest.is_complex():
            coefficients = (inverse * gains[..., None]) @ windows
        else:  # One of a conjugate pair stands for both.
            nearest = (rates[:, :, None].conj() - rates[:, None]).abs().amin(2)
            paired = (rates.imag != 0) & (nearest < 1e-12)
            inverse = inverse * torch.where(paired, 2 * gains * (rates.imag > 0), gains)[..., None]
            coefficients = torch.complex(
                *(torch.cat([inverse.real, inverse.imag], 1) @ windows).chunk(2, 1)
            )
        rest -= _joined(terms, coefficients, rest)
        squares = energy(terms, 1) * torch.linalg.vector_norm(coefficients, dim=2) ** 2
        amplitudes = (squares / length / (1 + paired)).sqrt()
        spare = min(self.rank, T) - rates.shape[1]
        pad = torch.nn.functional.pad
        return (
            pad(rates, (0, spare)),
            pad(coefficients, (0, 0, 0, spare)),
            pad(amplitudes, (0, spare)),
        )

    def check_shapes(self) -> None:
        if (
            self.fitted
            and not len(self._rates) == len(self._coefficients) == 2 ** self._extent()[1] - 1
        ):
            raise ValueError("the modes do not match the windows")


def _length(T: int, level: int) -> int:
    return -(-T // 2**level)


def _starts(T: int, level: int) -> Iterator[int]:
    """The windows of a level are equally long, so they may overlap by a snapshot."""
    count = 2**level
    return (index * (T - _length(T, level)) // max(count - 1, 1) for index in range(count))


def _joined(terms: Tensor, coefficients: Tensor, like: Tensor) -> Tensor:
    """The states of all windows as one recording. Where two overlap, the later one counts."""
    states = terms @ coefficients if like.is_complex() else pencil.real_terms(terms, coefficients)
    (count, length), T = states.shape[:2], len(like)
    if count * length == T:
        return states.flatten(0, 1)
    starts = torch.tensor(list(_starts(T, count.bit_length() - 1)), device=like.device)
    times = torch.arange(T, device=like.device)
    owners = torch.bucketize(times, starts, right=True) - 1
    return states[owners, times - starts[owners]]
