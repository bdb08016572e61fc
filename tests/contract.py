"""One contract for every operator. Inherit it in a test class that has an `operator` fixture."""

import numpy as np
import pytest
import xarray as xr
from scipy import sparse

import ammust as am
from tests.support import assert_close, random_complex, random_covariance

NON_CIRCULAR = random_covariance(np.random.default_rng(3), 6, real=True)


def random_input(space, *batch):
    return random_complex(np.random.default_rng(2), *batch, *space.shape)


class OperatorContract:
    def test_dot_product(self, operator):
        x, y = random_input(operator.input_space), random_input(operator.output_space, 2)[1]
        forward, backward = np.vdot(y, operator.apply(x)).real, np.vdot(operator.T.apply(y), x).real
        assert forward == pytest.approx(backward, rel=1e-10)

    def test_sparse_matrix_equals_action(self, operator):
        x, matrix = random_input(operator.input_space), operator.to_sparse()
        expected = operator.output_space.to_vector(operator.apply(x))
        vector = operator.input_space.to_vector(x)
        assert isinstance(matrix, sparse.sparray)
        assert (matrix.shape, matrix.dtype) == (operator.shape, np.float64)
        assert_close(matrix @ vector, expected)
        assert_close(operator.to_linear_operator() @ vector, expected)
        assert_close(operator.to_linear_operator().T @ expected, matrix.T @ expected)
        for factor in reversed(operator.to_sparse_factors()):
            vector = factor @ vector
        assert_close(vector, expected)

    @pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
    def test_batches_keep_precision_and_leave_input_alone(self, operator, dtype):
        x = random_input(operator.input_space, 2, 3).astype(dtype)
        x.flags.writeable = False
        result = operator.apply(x)
        assert (result.dtype, result.shape) == (dtype, (2, 3, *operator.output_space.shape))
        assert not np.shares_memory(result, x)
        assert_close(result[1, 2], operator.apply(x[1, 2].astype(complex)), 1e-5)

    def test_named_dimensions_may_come_in_any_order(self, operator):
        x = random_input(operator.input_space, 2)
        named = xr.DataArray(x, {"run": [0.0, 2.0]}, ("run", *operator.input_space.dims))
        result = operator.apply(named.T)
        assert result.dims == ("run", *operator.output_space.dims)
        assert list(result.run) == [0, 2]
        assert_close(result.values, operator.apply(x))

    def test_propagated_covariance_equals_dense_product(self, operator):
        source, space = operator.input_space, operator.output_space
        domain = "kspace" if "ky" in source or "kx" in source else "image"
        if source.get("coil") == 3 and not (
            {"ky", "x"} <= set(source) or {"y", "kx"} <= set(source)
        ):
            noise = am.CoilCovariance.from_real(NON_CIRCULAR, domain)
        else:
            noise = am.WhiteCovariance(1.7, domain)
        matrix = operator.to_linear_operator() @ np.eye(operator.shape[1])
        expected = matrix @ noise.to_sparse(source) @ matrix.T
        result = am.propagate(operator, noise)
        variances = space.from_vector(np.diag(expected))
        assert_close(result.dense(), expected)
        assert_close(result.variance("real") + 1j * result.variance("imag"), variances)
