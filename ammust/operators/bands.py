"""Slices that were excited together: from their shared coil images to each of them, and back."""

import numpy as np
from numpy.typing import ArrayLike

from ammust.arrays import Array, hermitian, in_precision_of
from ammust.errors import InputError
from ammust.isomorphism import Sparse, flat_indices, real_matrix, scattered
from ammust.operator import Operator
from ammust.operators.encoding import checked_sensitivities
from ammust.operators.fourier import fourier_matrix
from ammust.space import Space
from ammust.structure.stages import Along, Stage, Weigh

# A shift this near to a whole number of rows is one: headers keep it in single precision.
_WHOLE_ROWS = 1e-4


def band_phases(bands: int, shift: float, rows: int) -> Array:
    """The factor by which each (band, row) of k-space enters the sum over bands."""
    turns = np.outer(np.arange(bands), np.arange(rows) - rows // 2) * shift
    return np.exp(-2j * np.pi * turns)


def moves_by_whole_rows(shift: float, rows: int) -> bool:
    return abs(shift * rows - round(shift * rows)) < _WHOLE_ROWS


class BandLayout:
    """Where the rows of each slice lie in the aliased coil images of its excitation.

    Those are the `InverseFourier` of lines offset, offset + R, ... `unfolds[b]` takes them to the
    zero-filled image with the shift of band b undone. Its row y is `factors[b, y]` times aliased
    row `sources[b, y]`, after `interpolations[b]` where the shift falls between rows.
    """

    def __init__(
        self, space: Space, groups: ArrayLike, shift: float, acceleration: int, offset: int | None
    ) -> None:
        self.groups, rows = np.asarray(groups), space["y"]
        slices = space.get("slice", 0)
        if self.groups.ndim != 2 or sorted(self.groups.ravel().tolist()) != list(range(slices)):
            raise InputError(
                "Give maps as (slice, coil, y, x), and groups of equal size that name each of "
                f"the {slices} slices once."
            )
        if acceleration < 1 or rows % acceleration or not np.isfinite(shift):
            raise InputError(
                f"The acceleration ({acceleration}) must divide the {rows} lines, and the shift "
                f"({shift}) be finite. BandColumnUnfolding takes any set of lines."
            )
        bands, period = self.groups.shape[1], rows // acceleration
        self.excitation_of, self.band_of = np.divmod(np.argsort(self.groups.ravel()), bands)
        self.offset = (rows // 2 if offset is None else offset) % acceleration
        self.aliased_space = space.resized("slice", len(self.groups)).resized("y", period)
        is_whole = moves_by_whole_rows(shift, rows)
        lines = np.arange(self.offset, rows, acceleration)
        phases = band_phases(bands, round(shift * rows) / rows if is_whole else shift, rows)
        undone = phases[:, lines, None].conj() * fourier_matrix(period)
        self.unfolds = hermitian(fourier_matrix(rows)[lines]) @ undone
        self.interpolations: Array | None = None
        if is_whole:
            self.sources = np.abs(self.unfolds).argmax(axis=-1)
            self.factors = np.take_along_axis(self.unfolds, self.sources[..., None], -1)[..., 0]
            self.unfolds = self.factors[..., None] * np.eye(period)[self.sources]
        else:
            self.interpolations = self.unfolds[:, :period]
            self.sources = np.tile(np.arange(rows) % period, (bands, 1))
            repeated = self.interpolations[:, self.sources[0]]
            self.factors = acceleration * np.vecdot(repeated, self.unfolds)

    def alias_sets(self) -> tuple[Array, Array]:
        """The band and the row of each (aliased row, voxel that folds onto it)."""
        by_set = np.argsort(self.sources.ravel(), kind="stable")
        return np.divmod(by_set.reshape(self.aliased_space["y"], -1), self.sources.shape[1])

    def aligned(self, band: int, aliased: Array) -> Array:
        """One period of a band's zero-filled coil images, but for `factors`."""
        if self.interpolations is None:
            return np.roll(aliased, -self.sources[band, 0], axis=-2)
        return in_precision_of(aliased, self.interpolations[band]) @ aliased

    def aligned_transpose(self, band: int, aligned: Array) -> Array:
        if self.interpolations is None:
            return np.roll(aligned, self.sources[band, 0], axis=-2)
        return in_precision_of(aligned, hermitian(self.interpolations[band])) @ aligned

    def repeat_stage(self) -> Along:
        """Each excitation, once for each of its slices."""
        return Along(0, np.eye(len(self.groups))[self.excitation_of])


class BandCombination(Operator):
    """v[s, y] = Σ_c weights[s, c, y] z[s, c, y], from the aliased coil images of each excitation.

    z is the zero-filled coil image of slice s's excitation, with the slice's CAIPI shift undone.

    Parameters
    ----------
    weights : array_like, shape (slice, coil, y, x)
        Complex weights, such as slice-GRAPPA's.
    groups : array_like of int, shape (excitation, band)
        The slice in each band of each excitation.
    shift : float
        The CAIPI shift from band to band, as a share of the field of view.
    acceleration : int
        R: every R-th line of k-space was acquired. It divides the number of rows.
    offset : int, optional
        The first acquired line. By default the lines include the centre of k-space.
    """

    def __init__(
        self,
        weights: ArrayLike,
        groups: ArrayLike,
        shift: float = 0.0,
        acceleration: int = 1,
        offset: int | None = None,
    ) -> None:
        self.weights, full = checked_sensitivities(weights)
        self.layout = BandLayout(full, groups, shift, acceleration, offset)
        self.groups, self.offset = self.layout.groups, self.layout.offset
        self.shift, self.acceleration = shift, acceleration
        super().__init__(self.layout.aliased_space, full.without("coil"))

    def _weights_of(self, index: int) -> Array:
        return self.weights[index]

    def _by_fold(self, values: Array) -> Array:
        return values.reshape(*values.shape[:-2], self.acceleration, -1, values.shape[-1])

    def _apply(self, data: Array) -> Array:
        result = np.empty((len(data), *self.output_space.shape), data.dtype)
        for (excitation, band), index in np.ndenumerate(self.groups):
            aligned = self.layout.aligned(band, data[:, excitation])[:, :, None]
            weights = self._by_fold(in_precision_of(data, self._weights_of(index)))
            total = weights[0] * aligned[:, 0]
            for coil in range(1, len(weights)):
                total += weights[coil] * aligned[:, coil]
            factors = in_precision_of(data, self.layout.factors[band, :, None])
            result[:, index] = total.reshape(result[:, index].shape) * factors
        return result

    def _apply_transpose(self, data: Array) -> Array:
        result = np.zeros((len(data), *self.input_space.shape), data.dtype)
        for (excitation, band), index in np.ndenumerate(self.groups):
            factors = in_precision_of(data, self.layout.factors[band, :, None])
            folds = self._by_fold(data[:, index].conj() * factors)[:, None]
            weights = self._by_fold(in_precision_of(data, self._weights_of(index)))
            aligned = (weights * folds).sum(axis=2).conj()
            result[:, excitation] += self.layout.aligned_transpose(band, aligned)
        return result

    def _sparse(self, max_bytes: float) -> Sparse:
        layout, source, image = self.layout, self.input_space, self.output_space
        width = 1 if layout.interpolations is None else source["y"]
        self._check_entries(4 * self.weights.size * width, max_bytes)
        voxels, samples = flat_indices(image), flat_indices(source)
        parts = []
        for (excitation, band), index in np.ndenumerate(self.groups):
            rows, sources = np.nonzero(layout.unfolds[band])
            values = self._weights_of(index)[:, rows] * layout.unfolds[band, rows, sources, None]
            columns = samples[excitation][:, sources]
            parts.append(scattered(values, voxels[index, rows], columns, (image.size, source.size)))
        return real_matrix(image, source, sum(parts[1:], parts[0]))

    def _stages(self) -> list[Stage] | None:
        unfolds = self.layout.unfolds[self.layout.band_of, None, None]
        return [self.layout.repeat_stage(), Along(2, unfolds), Weigh(1, self.weights)]


class _MatchedCombination(BandCombination):
    """Weights conjugated a slice at a time, which saves a copy of the maps."""

    def _weights_of(self, index: int) -> Array:
        return self.weights[index].conj()

    def _stages(self) -> None:
        return None


class BandEncoding(Operator):
    """Multiband S: weigh each slice by the coils, shift it, and sum the slices of an excitation.

    a[g, c] = Σ_b fold(shift_b(S[s, c] v[s])), with s = groups[g][b]. That is the `InverseFourier`
    of k-space lines offset, offset + R, and so on.

    Parameters
    ----------
    sensitivities : array_like, shape (slice, coil, y, x)
        S, the coils' complex sensitivity maps.
    groups : array_like of int, shape (excitation, band)
        The slice in each band of each excitation.
    shift : float
        The CAIPI shift from band to band, as a share of the field of view.
    acceleration : int
        R: every R-th line of k-space was acquired. It divides the number of rows.
    offset : int, optional
        The first acquired line. By default the lines include the centre of k-space.
    """

    def __init__(
        self,
        sensitivities: ArrayLike,
        groups: ArrayLike,
        shift: float = 0.0,
        acceleration: int = 1,
        offset: int | None = None,
    ) -> None:
        self._matched = matched = _MatchedCombination(
            sensitivities, groups, shift, acceleration, offset
        )
        self.sensitivities, self.groups, self.shift = matched.weights, matched.groups, shift
        self.acceleration, self.offset = acceleration, matched.offset
        super().__init__(matched.output_space, matched.input_space)

    def _apply(self, data: Array) -> Array:
        return self._matched._apply_transpose(data)

    def _apply_transpose(self, data: Array) -> Array:
        return self._matched._apply(data)

    def _sparse(self, max_bytes: float) -> Sparse:
        return self._matched.T.to_sparse(max_bytes)
