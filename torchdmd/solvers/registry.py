"""Methods by name."""

from torchdmd._support import checks
from torchdmd.solvers.base import Solver
from torchdmd.solvers.companion import Companion
from torchdmd.solvers.exact import Exact
from torchdmd.solvers.forward_backward import ForwardBackward
from torchdmd.solvers.group_sparse import GroupSparse
from torchdmd.solvers.nuclear import Nuclear
from torchdmd.solvers.omd import OMD
from torchdmd.solvers.optimal import Optimal
from torchdmd.solvers.optimized import Optimized
from torchdmd.solvers.projected import Projected
from torchdmd.solvers.refined import Refined
from torchdmd.solvers.sparse import Sparse
from torchdmd.solvers.structured import KINDS, Structured
from torchdmd.solvers.tikhonov import Tikhonov
from torchdmd.solvers.tls import TLS, TLSHemati
from torchdmd.solvers.truncated import TruncatedEVD, TruncatedSVD

_CLOSED = (
    Optimal,
    Exact,
    TruncatedSVD,
    TruncatedEVD,
    Projected,
    Companion,
    TLS,
    TLSHemati,
    ForwardBackward,
    Tikhonov,
)
_OTHERS = (GroupSparse, Sparse, Nuclear, Optimized, OMD, Refined)
SOLVERS: dict[str, type[Solver]] = {solver.name: solver for solver in (*_CLOSED, *_OTHERS)}
METHODS = tuple(SOLVERS)


def ridge_for(method: str | Solver, ridge: float | str) -> float | str:
    """A published method runs as it was published, unless a ridge is given."""
    is_published = resolve(method).name not in ("optimal", "tikhonov")
    return 0.0 if ridge is checks.DEFAULT_RIDGE and is_published else checks.ridge(ridge)


def resolve(method: str | Solver) -> Solver:
    if isinstance(method, Solver):
        return method
    if not isinstance(method, str) or method not in (*METHODS, *KINDS):
        names = ", ".join((*METHODS, *KINDS))
        raise ValueError(f"expected method to be a solver object or one of {names}; got {method!r}")
    return Structured(method) if method in KINDS else SOLVERS[method]()
