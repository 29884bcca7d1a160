"""The stage that keeps the leading coordinates of a proper orthogonal decomposition."""

from torch import Tensor

from torchdmd._support import checks
from torchdmd._support.tensors import times
from torchdmd.linalg import pod
from torchdmd.linalg.cutoffs import squared_norm
from torchdmd.stages.features import features_of
from torchdmd.stages.observed import Observed
from torchdmd.stages.stage import Stage, fit_in_blocks, require_features


class POD(Stage, name="POD"):
    """Project on the directions in which the training data varies most about its mean.

    Where those directions hold the mean too, as for the states of a linear system, the coordinates
    keep their origin, so that linear dynamics stay linear. Otherwise they are those about the mean.

    Args:
        modes: At most so many; or a share in (0, 1) of the variance to keep.
        fixed: Once it is fitted, later fits leave it as it is. A network behind it needs that.

    Attributes:
        basis: The orthonormal modes as columns, (n, modes).
        variances: The variance along each.
    """

    basis: Tensor
    variances: Tensor
    origin: Tensor  # the state whose coordinates are zero
    linear = True
    _arguments = ("modes", "fixed")
    fit = fit_in_blocks

    def __init__(self, modes: int | float, *, fixed: bool = False) -> None:
        super().__init__()
        self.modes = checks.count_or_share("modes", modes)
        self.fixed = bool(fixed)
        self._declare("basis", "variances", "origin")

    def fit_encode(self, observed: Observed) -> Observed:
        if self.fixed and self.basis.numel():
            require_features(self, len(self.basis), observed.snapshots)
        else:
            self.adopt(pod.decompose(observed.snapshots, self.modes))
        return Observed(features_of(self.encode, observed.snapshots))

    def adopt(self, found: pod.Modes) -> None:
        """Take modes that were found elsewhere."""
        mean = found.mean.to(found.basis.dtype)
        outside = mean - found.basis @ (found.basis.mH @ mean)
        held = squared_norm(outside) <= found.lost + 1e-10 * found.variances.sum()
        self._store(basis=found.basis, variances=found.variances, origin=outside if held else mean)

    def encode(self, x: Tensor) -> Tensor:
        self._require_fit(self.basis)
        return times(x - self.origin, self.basis.conj())

    def decode(self, z: Tensor) -> Tensor:
        return self.decode_directions(z).add_(self.origin)

    def decode_directions(self, z: Tensor) -> Tensor:
        self._require_fit(self.basis)
        return times(z, self.basis.mT)
