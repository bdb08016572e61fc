"""Real-isomorphism matrices, and the guard on their size.

Every real-linear map is y = A x + B conj(x). Complex-linear maps have no B.
"""

from typing import Any

import numpy as np
from scipy import sparse

from ammust.arrays import Array
from ammust.errors import TooLargeError, describe_bytes
from ammust.space import Space

Sparse = Any  # scipy.sparse.csr_array, which has no type information
MAX_MATRIX_BYTES = 2_000_000_000
_BYTES_PER_ENTRY = 12


def check_bytes(needed: float, max_bytes: float, what: str, remedy: str) -> None:
    if needed > max_bytes:
        raise TooLargeError(
            f"{what} would take up to {describe_bytes(needed)}, above the limit of "
            f"{describe_bytes(max_bytes)}. {remedy}"
        )


def check_entries(entries: float, shape: tuple[int, ...], max_bytes: float) -> None:
    check_bytes(
        entries * _BYTES_PER_ENTRY,
        max_bytes,
        f"The {shape[0]:,} × {shape[1]:,} matrix",
        "Use apply(), take the sparse factors from to_sparse_factors(), or raise max_bytes.",
    )


def sparse_product(left: Sparse, right: Sparse, max_bytes: float) -> Sparse:
    pattern = sparse.csr_array((np.ones(left.nnz), left.indices, left.indptr), shape=left.shape)
    per_row = np.minimum(pattern @ np.diff(right.indptr), right.shape[1])
    check_entries(per_row.sum(), (left.shape[0], right.shape[1]), max_bytes)
    return left @ right


def real_matrix(output: Space, source: Space, linear: Any, conjugate: Any = None) -> Sparse:
    """The real matrix of y = A x + B conj(x), from A and B over row-major complex arrays."""
    plus = minus = sparse.coo_array(linear)
    if conjugate is not None:
        other = sparse.coo_array(conjugate)
        plus, minus = (plus + other).tocoo(), (plus - other).tocoo()
    rows, columns = output.vector_positions(), source.vector_positions()
    quadrants = [
        (0, 0, plus, plus.data.real),
        (1, 0, plus, plus.data.imag),
        (0, 1, minus, -minus.data.imag),
        (1, 1, minus, minus.data.real),
    ]
    pieces = []
    for row_part, column_part, matrix, values in quadrants:
        kept = values != 0
        row, column = rows[row_part, matrix.row[kept]], columns[column_part, matrix.col[kept]]
        pieces.append((values[kept].astype(float), row, column))
    data, row, column = (np.concatenate(part) for part in zip(*pieces, strict=True))
    return sparse.csr_array((data, (row, column)), shape=(2 * output.size, 2 * source.size))


def scattered(values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> Sparse:
    """A sparse matrix from values and indices that broadcast together."""
    data, row, column = (part.ravel() for part in np.broadcast_arrays(values, rows, columns))
    return sparse.coo_array((data, (row, column)), shape=shape)


def flat_indices(space: Space) -> Array:
    return np.arange(space.size).reshape(space.shape)


def on_axis(matrix: Any, space: Space, axis: int) -> Sparse:
    """I ⊗ matrix ⊗ I: a matrix acting along one axis of a row-major array."""
    before = sparse.eye_array(int(np.prod(space.shape[:axis])))
    after = sparse.eye_array(int(np.prod(space.shape[axis + 1 :])))
    inner = sparse.kron(sparse.coo_array(matrix), after, format="coo")
    return sparse.kron(before, inner, format="coo")


def join_parts(linear: Array, conjugate: Array | None = None) -> Array:
    """Dense [[Re, −Im], [Im, Re]] form of A and B, for stacks of small matrices."""
    plus, minus = (
        (linear, linear) if conjugate is None else (linear + conjugate, linear - conjugate)
    )
    return np.block([[plus.real, -minus.imag], [plus.imag, minus.real]])


def split_parts(real: Array) -> tuple[Array, Array]:
    """A and B from their dense real form: the inverse of `join_parts`."""
    rows, columns = real.shape[-2] // 2, real.shape[-1] // 2
    rr, ri = real[..., :rows, :columns], real[..., :rows, columns:]
    ir, ii = real[..., rows:, :columns], real[..., rows:, columns:]
    return (rr + ii + 1j * (ir - ri)) / 2, (rr - ii + 1j * (ir + ri)) / 2
