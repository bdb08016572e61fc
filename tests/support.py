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
