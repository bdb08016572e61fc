"""The Operator contract, and its algebra: transposes, compositions, sums and multiples."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from numbers import Complex
from typing import Literal, overload

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ammust.arrays import Array, as_complex, hermitian, require_finite
from ammust.errors import InputError
from ammust.isomorphism import (
    MAX_MATRIX_BYTES,
    Sparse,
    beside,
    check_entries,
    probed_matrix,
    real_matrix,
    sparse_product,
    sparse_sum,
    sparse_transpose,
)
from ammust.lazy import is_labelled, xr
from ammust.space import Space
from ammust.structure.checks import TOLERANCE, check_forms
from ammust.structure.stages import Along, Stage, summed_stages
from ammust.threads import parallel_map

# Frames pass through a whole chain in blocks of this size, so that they stay in the cache.
_BLOCK_BYTES = 1_500_000
# The operators of these packages are tested with the project; all others when they are first used.
_OWN_PACKAGES = ("ammust", "recon", "analysis")


class Operator(ABC):
    """A real-linear map between complex arrays with named dimensions.

    A subclass implements `_apply` and `_apply_transpose`, which get one leading batch dimension,
    may be called from several threads, and must leave their argument unchanged. It implements
    `_sparse` if it can build its matrix directly. `as_operator` needs no subclass.

    `B @ A` applies A and then B. `A + B`, `A - B`, `-A`, `2 * A` and `A / 2` are operators too.

    Parameters
    ----------
    input_space, output_space : Space
        The dimensions of what it takes and gives.

    Examples
    --------
    >>> import numpy as np
    >>> import ammust as am
    >>> fourier = am.InverseFourier(am.Space(ky=8, kx=8))
    >>> chain = am.GaussianSmoothing(fourier.output_space, fwhm=2) @ fourier
    >>> chain.apply(np.ones((5, 8, 8))).shape
    (5, 8, 8)
    >>> chain.to_sparse().shape
    (128, 128)
    """

    # Keeps `array @ operator` from being tried element by element.
    __array_ufunc__ = None
    _is_checked = False

    def __init__(self, input_space: Space, output_space: Space) -> None:
        self.input_space = input_space
        self.output_space = output_space

    @abstractmethod
    def _apply(self, data: Array) -> Array: ...

    @abstractmethod
    def _apply_transpose(self, data: Array) -> Array: ...

    def _sparse(self, max_bytes: float) -> Sparse:
        if self.output_space.size < self.input_space.size:
            rows = probed_matrix(self.T.apply, self.input_space, self.output_space, max_bytes)
            return sparse_transpose(rows, max_bytes)
        return probed_matrix(self.apply, self.output_space, self.input_space, max_bytes)

    def _parts(self) -> Iterator[Operator]:
        """The operators that this one is made of, which it keeps in its attributes."""
        for name, value in list(vars(self).items()):
            if name != "T":
                items = value if isinstance(value, list | tuple) else [value]
                yield from (item for item in items if isinstance(item, Operator))

    @property
    def _is_opaque(self) -> bool:
        """Whether its matrix can only be found by applying it to every unit vector."""
        if type(self)._sparse is Operator._sparse:
            return True
        return self._is_built_in and any(part._is_opaque for part in self._parts())

    @property
    def _is_built_in(self) -> bool:
        return type(self).__module__.partition(".")[0] in _OWN_PACKAGES

    def _check_once(self) -> None:
        """Test the parts that are not built in, before a result comes to rest on them."""
        if self._is_checked:
            return
        if self._is_built_in:
            for part in self._parts():
                part._check_once()
        else:
            self._check(TOLERANCE)

    def _check(self, tolerance: float) -> None:
        # Set first, since the operator's own methods may use its transpose.
        self._is_checked = True
        try:
            check_forms(self, tolerance)
        except BaseException:
            self._is_checked = False
            raise

    def _stages(self) -> list[Stage] | None:
        """This operator in the forms that keep a covariance structured, if it has them."""
        return None

    def _fused_with(self, earlier: Operator) -> Callable[[Array], Array] | None:
        """A faster function for `earlier` followed by this operator, if there is one."""
        return None

    def _streamed(self, earlier: Sequence[Operator], blocks: Iterable[Array]) -> Array | None:
        """`earlier` and this operator on a series that comes in blocks, if they can be fused so
        that it is never held whole. Otherwise None, with the blocks untouched."""
        return None

    @property
    def name(self) -> str:
        """A short name, as a printed chain shows it."""
        return type(self).__name__

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the real-isomorphism matrix."""
        return 2 * self.output_space.size, 2 * self.input_space.size

    @property
    def steps(self) -> tuple[Operator, ...]:
        """The operators of a chain, in the order in which they are applied."""
        return (self,)

    @property
    def T(self) -> Operator:
        """The real transpose, which for a complex-linear operator is the adjoint."""
        self._check_once()
        return Transposed(self)

    @overload
    def apply(self, values: xr.DataArray) -> xr.DataArray: ...  # type: ignore[overload-overlap]
    @overload
    def apply(self, values: ArrayLike) -> Array: ...
    def apply(self, values: ArrayLike) -> Array | xr.DataArray:
        """Apply the operator.

        Parameters
        ----------
        values : array_like or xarray.DataArray
            An array that ends in the shape of `input_space`, or a DataArray with its dimensions.
            Any others are a batch.

        Returns
        -------
        ndarray or xarray.DataArray
            Complex, with the batch dimensions before those of `output_space`. Single precision
            stays single.
        """
        if is_labelled(values):
            return self._apply_named(values)
        data = as_complex(values)
        batch = self.input_space.batch_shape(data)
        if data.size == 0:
            return np.zeros((*batch, *self.output_space.shape), data.dtype)
        result = self._apply(data.reshape(-1, *self.input_space.shape))
        result = result.astype(data.dtype, copy=np.may_share_memory(result, data))
        return result.reshape(*batch, *self.output_space.shape)

    def _apply_named(self, values: xr.DataArray) -> xr.DataArray:
        if not set(self.input_space) <= set(values.dims):
            raise InputError(f"{self.name} needs dimensions {self.input_space}, not {values.dims}.")
        ordered = values.transpose(..., *self.input_space.dims)
        batch = ordered.dims[: ordered.ndim - len(self.input_space)]
        coords = {name: at for name, at in values.coords.items() if set(at.dims) <= set(batch)}
        return xr.DataArray(self.apply(ordered.values), coords, (*batch, *self.output_space.dims))

    def factors(self) -> tuple[Operator, ...]:
        """Sparser operators that make up this one.

        Returns
        -------
        tuple of Operator
            In the order in which they are applied.
        """
        return (self,)

    def to_sparse(self, max_bytes: float = MAX_MATRIX_BYTES) -> Sparse:
        """The real-isomorphism matrix.

        An operator that cannot build it directly is applied to every unit vector, which suits
        small problems only.

        Parameters
        ----------
        max_bytes : float
            The most memory that building it may take. Above it, `TooLargeError` is raised.

        Returns
        -------
        scipy.sparse.csr_array
            Real, of size `shape`, for the vectors of `Space.to_vector`.
        """
        self._check_once()
        return sparse.csr_array(self._sparse(max_bytes))

    def to_sparse_factors(self, max_bytes: float = MAX_MATRIX_BYTES) -> list[Sparse]:
        """The matrix as a product of sparser ones.

        Parameters
        ----------
        max_bytes : float
            The most memory that building it may take. Above it, `TooLargeError` is raised.

        Returns
        -------
        list of scipy.sparse.csr_array
            Their product, read from left to right, is `to_sparse()`.
        """
        matrices: list[Sparse] = []
        for factor in reversed(self.factors()):
            with beside(max_bytes, *matrices) as free:
                matrices.append(factor.to_sparse(free))
        return matrices

    def to_linear_operator(self) -> LinearOperator:
        """The operator for SciPy's iterative solvers, without forming its matrix.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            On real vectors, of size `shape`.
        """

        def on_columns(operator: Operator) -> Callable[[Array], Array]:
            def multiply(columns: Array) -> Array:
                data = operator.input_space.from_vector(columns.reshape(len(columns), -1).T)
                return operator.output_space.to_vector(operator.apply(data)).T

            return multiply

        forward, backward = on_columns(self), on_columns(self.T)
        return LinearOperator(
            self.shape, forward, rmatvec=backward, matmat=forward, rmatmat=backward, dtype=float
        )

    def __matmul__(self, earlier: Operator) -> Composition:
        if not isinstance(earlier, Operator):
            raise TypeError("@ composes operators. Use apply() for an array.")
        return Composition([earlier, self])

    def __add__(self, other: Operator) -> Operator:
        if not isinstance(other, Operator):
            raise TypeError("+ adds operators. For the identity, use Diagonal(space, 1).")
        return _factored_sum(self, other)

    def __radd__(self, start: Literal[0]) -> Operator:
        """`sum` starts from 0."""
        if isinstance(start, int) and start == 0:
            return self
        return self + start

    def __sub__(self, other: Operator) -> Operator:
        if not isinstance(other, Operator):
            raise TypeError("- subtracts operators. For the identity, use Diagonal(space, 1).")
        return _factored_sum(self, other, sign=-1)

    def __neg__(self) -> Operator:
        return -1 * self

    def __rmul__(self, factor: complex) -> Operator:
        return Scaling(self.output_space, factor) @ self

    def __mul__(self, factor: complex) -> Operator:
        """The factor acts first. That differs from `factor * self` if it is complex, and the
        operator is only real-linear."""
        return self @ Scaling(self.input_space, factor)

    def __truediv__(self, divisor: complex) -> Operator:
        return (1 / divisor) * self

    def __repr__(self) -> str:
        return f"{self.name}: {self.input_space} → {self.output_space}"

    def _check_entries(self, entries: float, max_bytes: float) -> None:
        check_entries(entries, self.shape, max_bytes)


class Transposed(Operator):
    def __init__(self, operator: Operator) -> None:
        super().__init__(operator.output_space, operator.input_space)
        self.operator = operator

    @property
    def name(self) -> str:
        return f"{self.operator.name}ᵀ"

    @property
    def T(self) -> Operator:
        return self.operator

    def factors(self) -> tuple[Operator, ...]:
        return tuple(factor.T for factor in reversed(self.operator.factors()))

    def _apply(self, data: Array) -> Array:
        return self.operator._apply_transpose(data)

    def _apply_transpose(self, data: Array) -> Array:
        return self.operator._apply(data)

    def _sparse(self, max_bytes: float) -> Sparse:
        return sparse_transpose(self.operator.to_sparse(max_bytes), max_bytes)

    def _stages(self) -> list[Stage] | None:
        stages = self.operator._stages()
        if stages is None:
            return None
        transposed: list[Stage] = []
        for stage in reversed(stages):
            if not isinstance(stage, Along):
                return None
            conjugate = None if stage.conjugate is None else stage.conjugate.swapaxes(-1, -2)
            transposed.append(Along(stage.axis, hermitian(stage.linear), conjugate))
        return transposed


class Composition(Operator):
    """Operators applied one after another. `Composition([a, b])` is `b @ a`.

    Parameters
    ----------
    steps : sequence of Operator
        In the order in which they act. Each takes the `output_space` of the one before.
    """

    def __init__(self, steps: Sequence[Operator]) -> None:
        self._steps = tuple(inner for step in steps for inner in step.steps)
        if not self._steps:
            raise InputError("A composition needs at least one operator.")
        for earlier, later in pairwise(self._steps):
            if earlier.output_space != later.input_space:
                raise InputError(
                    f"{earlier.name} gives {earlier.output_space}, but {later.name} takes "
                    f"{later.input_space}. Build each operator on the previous output_space."
                )
        super().__init__(self._steps[0].input_space, self._steps[-1].output_space)

    @property
    def steps(self) -> tuple[Operator, ...]:
        return self._steps

    @cached_property
    def T(self) -> Operator:
        return Composition([step.T for step in reversed(self._steps)])

    def factors(self) -> tuple[Operator, ...]:
        return tuple(factor for step in self._steps for factor in step.factors())

    @cached_property
    def _kernels(self) -> list[Callable[[Array], Array]]:
        kernels: list[Callable[[Array], Array]] = []
        unfused: Operator | None = None
        for step in self._steps:
            fused = step._fused_with(unfused) if unfused else None
            if fused:
                kernels[-1], unfused = fused, None
            else:
                kernels.append(step._apply)
                unfused = step
        return kernels

    def _apply(self, data: Array) -> Array:
        kernels = self._kernels
        result = np.empty((len(data), *self.output_space.shape), data.dtype)
        frames = max(1, _BLOCK_BYTES // data[0].nbytes)

        def run(start: int) -> None:
            block = data[start : start + frames]
            for kernel in kernels:
                block = kernel(block).astype(data.dtype, copy=False)
            result[start : start + frames] = block

        parallel_map(run, range(0, len(data), frames))
        return result

    def _apply_transpose(self, data: Array) -> Array:
        return self.T._apply(data)

    def stream(self, blocks: Iterable[Array]) -> Array:
        """Apply to one series that comes a few frames at a time.

        Parameters
        ----------
        blocks : iterable of ndarray
            Consecutive frames, with time first. Up to a `RegionMeans`, only one block is in memory
            at a time, if the steps before it act along time alone.

        Returns
        -------
        ndarray
            What `apply` gives for the whole series.
        """
        for at, step in enumerate(self._steps):
            if (reduced := step._streamed(self._steps[:at], blocks)) is not None:
                rest = self._steps[at + 1 :]
                return Composition(rest).apply(reduced) if rest else reduced
        return self.apply(np.concatenate(list(blocks)))

    def _sparse(self, max_bytes: float) -> Sparse:
        product = self._steps[0].to_sparse(max_bytes)
        for step in self._steps[1:]:
            with beside(max_bytes, product) as free:
                matrix = step.to_sparse(free)
            product = sparse_product(matrix, product, max_bytes)
            del matrix
        return product

    def _stages(self) -> list[Stage] | None:
        stages: list[Stage] = []
        for step in self._steps:
            own = step._stages()
            if own is None:
                return None
            stages += own
        return stages

    def __repr__(self) -> str:
        width = max(len(step.name) for step in self._steps)
        lines = [f"  → {step.name:<{width}}  {step.output_space}" for step in self._steps]
        return "\n".join([str(self.input_space), *lines])


class Scaling(Operator):
    """y = factor · x."""

    def __init__(self, space: Space, factor: complex) -> None:
        super().__init__(space, space)
        if not isinstance(factor, Complex) and not (
            isinstance(factor, np.ndarray) and factor.ndim == 0
        ):
            raise TypeError("* scales an operator by a number. Use @ to compose, or Diagonal.")
        # An array, since a stored record has no complex numbers of its own.
        self.factor: Array = require_finite(complex(factor), "Factors")
        self._number: complex = complex(factor) if self.factor.imag else float(self.factor.real)

    @property
    def name(self) -> str:
        return f"Scaling[{self._number:.4g}]"

    def _apply(self, data: Array) -> Array:
        return data * self._number

    def _apply_transpose(self, data: Array) -> Array:
        return data * self._number.conjugate()

    def _sparse(self, max_bytes: float) -> Sparse:
        space = self.input_space
        self._check_entries(4 * space.size, max_bytes)
        return real_matrix(space, space, sparse.eye_array(space.size) * self._number)

    def _stages(self) -> list[Stage]:
        return [Along(0, np.eye(self.input_space.shape[0]) * self._number)]


class Sum(Operator):
    """y = A x + B x + ..., for operators between the same two spaces."""

    def __init__(self, terms: Sequence[Operator]) -> None:
        self.terms: tuple[Operator, ...] = tuple(
            inner for term in terms for inner in (term.terms if isinstance(term, Sum) else [term])
        )
        super().__init__(terms[0].input_space, terms[0].output_space)
        for term in self.terms:
            _require_same_spaces(self.terms[0], term)

    @property
    def name(self) -> str:
        chains = (" @ ".join(step.name for step in reversed(term.steps)) for term in self.terms)
        return f"Sum[{' + '.join(chains)}]"

    @cached_property
    def T(self) -> Operator:
        return Sum([term.T for term in self.terms])

    def _apply(self, data: Array) -> Array:
        total = self.terms[0].apply(data)
        for term in self.terms[1:]:
            total += term.apply(data)
        return total

    def _apply_transpose(self, data: Array) -> Array:
        return self.T._apply(data)

    def _sparse(self, max_bytes: float) -> Sparse:
        return sparse_sum([term.to_sparse for term in self.terms], max_bytes)

    def _stages(self) -> list[Stage] | None:
        return summed_stages([term._stages() for term in self.terms], self.input_space.shape)


def _require_same_spaces(first: Operator, second: Operator) -> None:
    if (first.input_space, first.output_space) != (second.input_space, second.output_space):
        raise InputError(
            f"An operator from {first.input_space} to {first.output_space} cannot be added to one "
            f"from {second.input_space} to {second.output_space}. Give both the same spaces."
        )


def _factored_sum(first: Operator, second: Operator, sign: int = 1) -> Operator:
    """C A D ± C B D as C (A ± B) D, so that the shared steps run once and keep their structure."""
    _require_same_spaces(first, second)
    one, other = list(first.steps), list(second.steps)
    before: list[Operator] = []
    after: list[Operator] = []
    while one and other and one[0] is other[0]:
        before.append(one.pop(0))
        other.pop(0)
    while one and other and one[-1] is other[-1]:
        after.insert(0, one.pop())
        other.pop()
    space = before[-1].output_space if before else first.input_space
    terms = [_chain_on(space, one), _chain_on(space, other)]
    if sign < 0:
        terms[1] = -terms[1]
    return _chain_on(first.input_space, [*before, Sum(terms), *after])


def _chain_on(space: Space, steps: Sequence[Operator]) -> Operator:
    if not steps:
        return Scaling(space, 1)
    return steps[0] if len(steps) == 1 else Composition(steps)
