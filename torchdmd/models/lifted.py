"""The one-step fit on the features of a dictionary."""

import torch
from torch import Tensor

from torchdmd._support.tensors import working_dtype
from torchdmd.linalg.snapshots import Snapshots
from torchdmd.linalg.spread import Spread
from torchdmd.operators.low_rank import LowRankDMD
from torchdmd.solvers.readout import Targets
from torchdmd.stages.observed import Observed


def balanced(observed: Observed, rank: object, ridge: object) -> Observed:
    """Give the features units, where a choice that the fit makes would depend on their sizes."""
    features = observed.snapshots
    automatic = ridge == "auto" or isinstance(rank, str | float)
    # With no bound and no ridge, units change nothing but what is lost to rounding.
    neutral = rank is None and ridge == 0 and features.pairs > features.features
    return observed._replace(unit=Spread.of(features).size()) if automatic or neutral else observed


def fit_with_readout(
    operator: LowRankDMD, observed: Observed, states: Snapshots, width: int, relift: bool
) -> tuple[Tensor, ...]:
    """Fit the operator; then the maps from its latent state, and from the inputs, to the last
    `width` columns of the next states. That beats decoding features which a low rank has cut."""
    rank, ridge = operator.rank, operator.ridge
    try:
        if relift:  # Only the next state is taken from the features, so it makes the choices.
            operator.rank = None if rank == "auto" else rank
            if ridge == "auto":
                operator.ridge = Targets(
                    observed.scaled, states, width, observed.inputs
                ).best_ridge()
        operator.fit_observed(observed)
    finally:
        operator.rank, operator.ridge = rank, ridge
    unit = operator.fitted_scale if len(operator.fitted_scale) else None
    targets = Targets(observed.snapshots.standardised(unit), states, width, observed.inputs)
    L = operator.L if unit is None else operator.L * unit[:, None]
    both = targets.readout(L, operator.fitted_ridge)
    dtype = working_dtype(states.dtype, *[torch.cfloat] * both.is_complex())
    return both.to(dtype).tensor_split([len(operator.S)], 1)
