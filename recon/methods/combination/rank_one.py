"""The best rank-one fit to each small region of coil images, and its derivative."""

import numpy as np

from ammust import Matrix, Operator, Space
from ammust.arrays import Array, divide_or_zero, hermitian
from ammust.isomorphism import flat_indices, real_matrix, scattered

# Eigenvalues closer than this, relative to the largest, leave the eigenvector undetermined.
_DEGENERATE = 1e-12


def to_regions(images: Array, size: int) -> Array:
    """From (..., coil, y, x) to (..., region row, region column, voxel, coil)."""
    *batch, coils, rows, columns = images.shape
    tiled = images.reshape(*batch, coils, rows // size, size, columns // size, size)
    ordered = np.moveaxis(tiled, -5, -1).swapaxes(-4, -3)
    return ordered.reshape(*batch, rows // size, columns // size, size * size, coils)


def from_regions(values: Array, size: int) -> Array:
    """From (..., region row, region column, voxel) to (..., y, x)."""
    *batch, down, across, _ = values.shape
    tiled = values.reshape(*batch, down, across, size, size).swapaxes(-3, -2)
    return tiled.reshape(*batch, down * size, across * size)


class RankOneFit:
    """Minimises ‖S − ρcᵀ‖² + w‖c − μ‖² over ρ and c, for regions S (..., voxel, coil).

    With ρ and the length of c eliminated, c lies along the leading eigenvector of Σ ssᴴ + w μμᴴ.
    The `prior` μ also fixes the phase of c. The image is that for c of unit length, or with
    `match_power` has the power of the sum of squares.
    """

    def __init__(
        self, regions: Array, prior: Array, weight: float, match_power: bool = False
    ) -> None:
        self.regions, self.prior = regions.astype(complex, copy=False), prior
        gram = self.regions.mT @ self.regions.conj()
        gram += weight * prior[..., :, None] * prior[..., None, :].conj()
        self._values, self._vectors = np.linalg.eigh(gram)
        leading = self._vectors[..., -1]
        self.coils = leading * np.exp(1j * np.angle(np.vecdot(leading, prior)))[..., None]
        self._projected = np.vecdot(self.coils[..., None, :], self.regions)
        self._power = (np.abs(self.regions) ** 2).sum(axis=(-2, -1))[..., None]
        self._fitted_power = (np.abs(self._projected) ** 2).sum(axis=-1, keepdims=True)
        self._scale = np.sqrt(divide_or_zero(self._power, self._fitted_power))
        self._match_power = match_power
        self.image = self._scale * self._projected if match_power else self._projected

    def derivative(self, space: Space, size: int) -> Operator:
        """The Jacobian on coil images in `space`, as two sparse factors.

        A region's change dS acts only through dS c̄, dSᵀρ̄ and ⟨S, dS⟩. The first factor forms
        these features, so that no block of (voxels × coils) × voxels is stored.
        """
        *regions, voxels, coils = self.regions.shape
        count = voxels + coils + 1
        features = Space(region=int(np.prod(regions)), feature=count)
        places = flat_indices(features).reshape(*regions, count)
        samples, shape = to_regions(flat_indices(space), size), (features.size, space.size)
        gather = (
            scattered(self.coils[..., None, :].conj(), places[..., :voxels, None], samples, shape)
            + scattered(
                self._projected[..., None].conj(), places[..., None, voxels:-1], samples, shape
            )
            + scattered(self.regions.conj(), places[..., -1:, None], samples, shape)
        )
        image = space.without("coil")
        outputs = to_regions(flat_indices(image)[..., None, :, :], size).mT
        real, imaginary = (self._change(unit * np.eye(count)) for unit in (1, 1j))
        parts = [
            scattered(part / 2, outputs, places[..., None], (image.size, features.size))
            for part in (real - 1j * imaginary, real + 1j * imaginary)
        ]
        spread = real_matrix(image, features, *parts)
        return Matrix(features, spread, image) @ Matrix(space, gather, features)

    def _change(self, features: Array) -> Array:
        """The change of the image (..., n, voxel) for n changes of the features."""
        voxels = self.regions.shape[-2]
        direct, by_coil, overlap = np.split(features, [voxels, -1], axis=-1)
        largest = self._values[..., -1:]
        gaps = largest - self._values
        inverse_gaps = divide_or_zero(gaps > _DEGENERATE * largest, gaps)
        resolvent = self._vectors * inverse_gaps[..., None, :] @ hermitian(self._vectors)
        turn = (by_coil + direct.conj() @ self.regions) @ resolvent.mT
        alignment = np.vecdot(self.prior, self.coils).real[..., None]
        drift = divide_or_zero(np.vecdot(self.prior[..., None, :], turn).imag, alignment)
        turn -= 1j * drift[..., None] * self.coils[..., None, :]
        change = direct + turn.conj() @ self.regions.mT
        if not self._match_power:
            return change
        projected = self._projected[..., None, :]
        growth = divide_or_zero(overlap[:, 0].real, self._power)
        growth -= divide_or_zero(np.vecdot(projected, change).real, self._fitted_power)
        return self._scale[..., None] * (change + growth[..., None] * projected)
