"""Real-isomorphism matrices, and the guard on their size.

Every real-linear map is y = A x + B conj(x). Complex-linear maps have no B.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse

from ammust.arrays import Array
from ammust.errors import TooLargeError, describe_bytes
from ammust.space import Space

Sparse = Any  # scipy.sparse.csr_array, which has no type information
MAX_MATRIX_BYTES = 2_000_000_000
# A finished entry takes 12 bytes. While it is built, its complex form, its coordinates and their
# sorted copy are held too: tests/ammust/test_memory_guard.py measures that.
_BYTES_TO_BUILD_ENTRY = 64
# A value and an index of up to 64 bits, where SciPy writes a sum or a product directly.
BYTES_TO_WRITE_ENTRY = 16
# Index arrays over the rows and the columns, which even an empty matrix needs.
_BYTES_PER_LINE = 32
_PROBED_ELEMENTS = 1_000_000


def check_bytes(needed: float, max_bytes: float, what: str, remedy: str) -> None:
    if needed > max_bytes:
        raise TooLargeError(
            f"{what} would take up to {describe_bytes(needed)}, above the limit of "
            f"{describe_bytes(max_bytes)}. {remedy}"
        )


def check_entries(
    entries: float,
    shape: tuple[int, ...],
    max_bytes: float,
    bytes_per_entry: float = _BYTES_TO_BUILD_ENTRY,
) -> None:
    """Refuse a matrix whose building would take more than `max_bytes` at its peak."""
    check_bytes(
        float(entries) * bytes_per_entry + sum(shape) * _BYTES_PER_LINE,
        max_bytes,
        f"Building the {shape[0]:,} × {shape[1]:,} matrix",
        "Use apply(), take the sparse factors from to_sparse_factors(), or raise max_bytes.",
    )


@contextmanager
def beside(max_bytes: float, *held: Sparse) -> Iterator[float]:
    """What is left of `max_bytes` while some CSR matrices stay in memory."""
    used = sum(each.data.nbytes + each.indices.nbytes + each.indptr.nbytes for each in held)
    try:
        yield max(max_bytes - used, 0)
    except TooLargeError as error:
        if used > 0.01 * max_bytes:
            error.add_note(f"The limit is lower by the {describe_bytes(used)} already built.")
        raise


def sparse_product(left: Sparse, right: Sparse, max_bytes: float) -> Sparse:
    """left @ right, where `max_bytes` must hold the two factors as well."""
    shape = (left.shape[0], right.shape[1])
    with beside(max_bytes, left, right) as free:
        check_entries(left.nnz, shape, free, BYTES_TO_WRITE_ENTRY)
        # Factors whose indices differ in width are converted.
        copied = (left.nnz + right.nnz) / 2
        check_entries(_product_entries(left, right) + copied, shape, free, BYTES_TO_WRITE_ENTRY)
    return left @ right


def _product_entries(left: Sparse, right: Sparse) -> float:
    """An upper bound, from the rows of `right` that each row of `left` draws on."""
    pattern = sparse.csr_array((np.ones(left.nnz), left.indices, left.indptr), shape=left.shape)
    return np.minimum(pattern @ np.diff(right.indptr), right.shape[1]).sum()


def sparse_sum(builders: Sequence[Callable[[float], Sparse]], max_bytes: float) -> Sparse:
    """The sum of the matrices that `builders` make, each within the bytes that it is given."""
    total = builders[0](max_bytes)
    for build in builders[1:]:
        with beside(max_bytes, total) as free:
            term = build(free)
        with beside(max_bytes, total, term) as free:
            # SciPy allots room for both terms, and then copies the part that it has used.
            check_entries(2 * (total.nnz + term.nnz), total.shape, free, BYTES_TO_WRITE_ENTRY)
        total = total + term
        del term
    return total


def sparse_transpose(matrix: Sparse, max_bytes: float) -> Sparse:
    with beside(max_bytes, matrix) as free:
        check_entries(matrix.nnz, matrix.shape[::-1], free, BYTES_TO_WRITE_ENTRY)
    return matrix.T.tocsr()


def real_matrix(output: Space, source: Space, linear: Any, conjugate: Any = None) -> Sparse:
    """The real matrix of y = A x + B conj(x), from A and B over row-major complex arrays."""
    plus = minus = sparse.coo_array(linear)
    if conjugate is not None:
        other = sparse.coo_array(conjugate)
        plus, minus = (plus + other).tocoo(), (plus - other).tocoo()
    shape = (2 * output.size, 2 * source.size)
    index_type = np.int32 if max(shape) <= np.iinfo(np.int32).max else np.int64
    rows = output.vector_positions().astype(index_type)
    columns = source.vector_positions().astype(index_type)
    quadrants = [
        (0, 0, plus, plus.data.real),
        (1, 0, plus, plus.data.imag),
        (0, 1, minus, -minus.data.imag),
        (1, 1, minus, minus.data.real),
    ]
    count = sum(np.count_nonzero(values) for *_, values in quadrants)
    data = np.empty(count)
    places = np.empty((2, count), index_type)
    filled = slice(0, 0)
    for row_part, column_part, matrix, values in quadrants:
        kept = values != 0
        filled = slice(filled.stop, filled.stop + int(kept.sum()))
        data[filled] = values[kept]
        places[0, filled] = rows[row_part, matrix.row[kept]]
        places[1, filled] = columns[column_part, matrix.col[kept]]
    return sparse.csr_array((data, tuple(places)), shape=shape)


def probed_matrix(
    apply: Callable[[Array], Array], output: Space, source: Space, max_bytes: float
) -> Sparse:
    """The real matrix of a function on batches, from what it makes of each unit vector."""
    shape = (2 * output.size, 2 * source.size)
    check_entries(shape[0] * shape[1], shape, max_bytes)
    step = max(1, min(_PROBED_ELEMENTS // max(shape), shape[1] // 8))
    columns = []
    for start in range(0, shape[1], step):
        units = source.from_vector(np.eye(min(step, shape[1] - start), shape[1], start))
        columns.append(sparse.csr_array(output.to_vector(apply(units))))
    return sparse.vstack(columns, format="csr").T.tocsr()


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
