"""The frames of a NIfTI series, read once."""

from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from ammust.threads import read_ahead
from analysis.timeseries.image_file import ImageFile
from analysis.timeseries.series import SpooledSeries
from recon.data.levels import empty_frames


class ImageSeries(SpooledSeries):
    """`usable` voxels are finite in every frame. Other values are stored as zero."""

    def __init__(self, image: ImageFile, progress: Callable[[int], None] | None = None) -> None:
        super().__init__(
            image.space, np.float32, stored_as=image.exact_type, expected_frames=image.frames
        )
        self.usable = np.ones(image.space.shape, bool)
        for block in read_ahead(map(self._made_finite, image.blocks())):
            self.append(block)
            if progress:
                progress(len(block))
        if empty := empty_frames(np.array(self.energies)):
            self.leave_out(empty)
        # The root mean square shows the object even if the mean has been taken out.
        self.intensity = np.hypot(self.mean, self.magnitude_std * (1 - 1 / self._counted) ** 0.5)

    def _made_finite(self, block: Array) -> Array:
        if (finite := np.isfinite(block)).all():
            return block
        self.usable &= finite.all(axis=0)
        return np.where(finite, block, np.float32(0))


class AuditedImage:
    """The series of a saved audit, from the first of `paths` that exists. It is read at first use,
    and must then have the mean that `audited()` gives."""

    def __init__(self, paths: list[Path], audited: Callable[[], Array], frames: int) -> None:
        self._paths, self._audited, self.frames = paths, audited, frames

    @cached_property
    def image(self) -> ImageFile:
        if (path := next(filter(Path.is_file, self._paths), None)) is None:
            raise InputError(
                f"{self._paths[0]} is missing, and this needs it. Put it back, or link it into "
                f"{self._paths[-1].parent}."
            )
        return ImageFile(path)

    @cached_property
    def _series(self) -> ImageSeries:
        series, mean = ImageSeries(self.image), self._audited()
        if (series.frames, series.space.shape) != (self.frames, mean.shape) or not np.allclose(
            series.mean, mean
        ):
            raise InputError(
                f"{self.image.name} is not the series that was audited. Audit it again."
            )
        return series

    def blocks(self) -> Iterator[Array]:
        return self._series.blocks()
