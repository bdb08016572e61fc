"""Smooth sensitivities of unit length fitted to coil images, and the derivative of that fit."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from ammust import Operator, Space
from ammust.arrays import Array, divide_or_zero, in_precision_of
from recon.methods.combination.base import coil_norm


class Smoother:
    """(I + λL)⁻¹ on the last two axes, where cᴴLc sums the squared first and second differences."""

    def __init__(self, rows: int, columns: int, weight: float) -> None:
        (down, self._along_y), (across, self._along_x) = map(_roughness_modes, (rows, columns))
        self._response = 1 / (1 + weight * np.add.outer(down, across))

    def __call__(self, maps: Array) -> Array:
        along_y, along_x, response = (
            in_precision_of(maps, each) for each in (self._along_y, self._along_x, self._response)
        )

        def smoothed(part: Array) -> Array:
            modes = along_y.T @ np.ascontiguousarray(part) @ along_x
            return along_y @ (modes * response) @ along_x.T

        result = np.empty(maps.shape, maps.dtype)
        result.real, result.imag = smoothed(maps.real), smoothed(maps.imag)
        return result


def _roughness_modes(size: int) -> tuple[Array, Array]:
    first, second = (np.diff(np.eye(size), order, axis=0) for order in (1, 2))
    values, vectors = np.linalg.eigh(first.T @ first + second.T @ second)
    return values.clip(0), vectors


def project(maps: Array, images: Array) -> Array:
    """cᴴs, with the coil axis kept."""
    return (maps.conj() * images).sum(axis=-3, keepdims=True)


def iterates(
    images: Array, start: Array, smoother: Smoother
) -> Iterator[tuple[Array, Array, Array]]:
    """The maps c, the image ρ = cᴴs, and the factor that brought c to unit length, step by step.

    From the maps `start`, each step descends ‖s − ρc‖² along c, solves for the penalty
    exactly, and restores unit length. It is stable for images with ‖s‖ up to √2.
    """
    maps = in_precision_of(images, start)
    while True:
        length = coil_norm(maps)
        factor = divide_or_zero(np.ones(1, length.dtype), length)
        maps = maps * factor
        image = project(maps, images)
        yield maps, image, factor
        maps = smoother(maps * (1 - np.abs(image) ** 2) + image.conj() * images)


class SmoothFitJacobian(Operator):
    """The derivative of the image after `steps` steps of `iterates`. It has no sparse form."""

    def __init__(self, images: Array, start: Array, smoother: Smoother, steps: int) -> None:
        space = Space(dict(zip(("slice", "coil", "y", "x"), images.shape, strict=True)))
        super().__init__(space, space.without("coil"))
        self._images, self._start, self._smoother, self._steps = images, start, smoother, steps
        self._paths: dict[np.dtype, list[tuple[Array, Array, Array]]] = {}

    def _path(self, like: Array) -> tuple[Array, list[tuple[Array, Array, Array]]]:
        if like.dtype not in self._paths:
            self._paths[like.dtype] = [
                (
                    in_precision_of(like, maps),
                    in_precision_of(like, image),
                    in_precision_of(like, factor),
                )
                for maps, image, factor in islice(
                    iterates(self._images, self._start, self._smoother), self._steps + 1
                )
            ]
        return in_precision_of(like, self._images), self._paths[like.dtype]

    def _apply(self, data: Array) -> Array:
        images, path = self._path(data)
        change = np.zeros_like(data)
        for step, (maps, image, factor) in enumerate(path):
            change = (change - maps * project(maps, change).real) * factor
            image_change = project(change, images) + project(maps, data)
            if step < self._steps:
                change = self._smoother(
                    change * (1 - np.abs(image) ** 2)
                    - maps * (2 * (image.conj() * image_change).real)
                    + image_change.conj() * images
                    + image.conj() * data
                )
        return image_change[..., 0, :, :]

    def _apply_transpose(self, data: Array) -> Array:
        images, path = self._path(data)
        result = np.zeros((len(data), *images.shape), data.dtype)
        to_image, to_maps = data[..., None, :, :], np.zeros_like(result)
        for step, (maps, image, factor) in enumerate(reversed(path)):
            if step:
                smoothed = self._smoother(to_maps)
                result += image * smoothed
                to_image = project(smoothed, images) - 2 * image * project(maps, smoothed).real
                to_maps = smoothed * (1 - np.abs(image) ** 2)
            result += to_image * maps
            to_maps += to_image.conj() * images
            to_maps = (to_maps - maps * project(maps, to_maps).real) * factor
        return result
