"""SciPy's conjugate gradients, for right sides of any scale."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from ammust.arrays import Array


def solve_positive(
    product: Callable[[Array], Array],
    right_side: Array,
    tolerance: float,
    most_iterations: int,
    preconditioner: Callable[[Array], Array] | None = None,
) -> tuple[Array, bool]:
    """The flat z with product(z) = right_side, and whether it reached the tolerance."""
    shape, dtype = (right_side.size, right_side.size), right_side.dtype
    # Single precision cannot square a right side of any scale.
    scale = float(np.abs(right_side).max()) or 1.0
    solution, status = cg(
        LinearOperator(shape, product, dtype=dtype),
        right_side / scale,
        rtol=tolerance,
        maxiter=most_iterations,
        M=preconditioner and LinearOperator(shape, preconditioner, dtype=dtype),
    )
    return solution * scale, status == 0
