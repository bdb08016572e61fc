"""Small random problems, and references that share no code with the product."""

import numpy as np


def random_complex(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def random_covariance(rng, size, real=False):
    root = rng.standard_normal((size, size)) if real else random_complex(rng, size, size)
    return root @ root.conj().T / size + 0.3 * np.eye(size)


def to_kspace(images):
    shifted = np.fft.ifftshift(images, (-2, -1))
    return np.fft.fftshift(np.fft.fft2(shifted, norm="ortho"), (-2, -1))


def to_images(kspace):
    shifted = np.fft.ifftshift(kspace, (-2, -1))
    return np.fft.fftshift(np.fft.ifft2(shifted, norm="ortho"), (-2, -1))


def relative_error(actual, expected):
    return np.linalg.norm(np.ravel(actual) - np.ravel(expected)) / np.linalg.norm(expected)


def assert_close(actual, expected, tolerance=1e-10):
    """No entry differs by more than `tolerance` times the largest expected one."""
    atol = tolerance * np.abs(expected).max()
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol)


def small_head(rows=32, columns=24, coils=4):
    """An asymmetric object and smooth unit-norm sensitivities, as (y, x) and (coil, y, x)."""
    y, x = np.meshgrid(np.linspace(-1, 1, rows), np.linspace(-1, 1, columns), indexing="ij")
    image = (np.hypot(y / 0.8, x / 0.6) < 1) * (
        1 + np.exp(-((y + 0.3) ** 2 + (x - 0.2) ** 2) / 0.02)
    )
    angles = 2 * np.pi * (np.arange(coils)[:, None, None] + 0.3) / coils
    toward = y * np.cos(angles) + x * np.sin(angles)
    maps = np.exp((1.5 + 0.8j) * toward + 1j * angles)
    return image, maps / np.linalg.norm(maps, axis=0)


def magnitude_error(image, reference):
    """The NRMSE over voxels above a tenth of the reference's 99th percentile."""
    mask = reference > 0.1 * np.percentile(reference, 99)
    return relative_error(np.abs(image)[mask], reference[mask])
