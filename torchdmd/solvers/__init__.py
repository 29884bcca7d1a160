"""The methods that have options of their own. Pass one as `method=`; `METHODS` has all names."""

from torchdmd.solvers.group_sparse import GroupSparse
from torchdmd.solvers.nuclear import Nuclear
from torchdmd.solvers.omd import OMD
from torchdmd.solvers.optimized import Optimized
from torchdmd.solvers.refined import Refined
from torchdmd.solvers.registry import METHODS
from torchdmd.solvers.sparse import Sparse
from torchdmd.solvers.structured import Structured

__all__ = [
    "METHODS",
    "OMD",
    "GroupSparse",
    "Nuclear",
    "Optimized",
    "Refined",
    "Sparse",
    "Structured",
]
