"""The fit of a task's model as an operator along time."""

import numpy as np

from ammust import Operator, Space
from ammust.arrays import Array, in_precision_of
from ammust.isomorphism import Sparse, flat_indices, real_matrix, scattered


class ContrastFit(Operator):
    """effect[c, v] = gain[v] Σ_t weights[spectrum[v], c, t] x[t, v], with each voxel's spectrum of
    noise held at its estimate.

    Parameters
    ----------
    space : Space
        The dimensions of the input, with `time` first. `contrast` takes its place in the output.
    weights : ndarray, shape (spectrum, contrast, time)
        The prewhitened solution for each spectrum.
    spectrum, gain : ndarray, shaped like one frame
        Each voxel's spectrum, and the factor to its unit.
    """

    def __init__(self, space: Space, weights: Array, spectrum: Array, gain: Array) -> None:
        frame = {name: size for name, size in space.items() if name != "time"}
        super().__init__(space, Space(contrast=weights.shape[1], **frame))
        self.weights = weights
        self.spectrum = spectrum
        self.gain = gain

    def _multiplied(self, matrices: Array, data: Array) -> Array:
        result = np.zeros((len(data), matrices.shape[1], *self.gain.shape), data.dtype)
        for index in np.unique(self.spectrum):
            chosen = self.spectrum == index
            result[:, :, chosen] = in_precision_of(data, matrices[index]) @ data[:, :, chosen]
        return result * in_precision_of(data, self.gain)

    def _apply(self, data: Array) -> Array:
        return self._multiplied(self.weights, data)

    def _apply_transpose(self, data: Array) -> Array:
        return self._multiplied(self.weights.mT, data)

    def _sparse(self, max_bytes: float) -> Sparse:
        source, output = self.input_space, self.output_space
        self._check_entries(2 * source.size * output["contrast"], max_bytes)
        values = np.moveaxis(self.weights[self.spectrum], (-2, -1), (0, 1)) * self.gain
        rows, columns = flat_indices(output)[:, None], flat_indices(source)
        return real_matrix(
            output, source, scattered(values, rows, columns, (output.size, source.size))
        )
