"""The spatial steps, set against what another program made of the same run."""

import numpy as np

from ammust import InputError, Resampling
from analysis.noise.checks import Check
from analysis.noise.noisy_series import NoisySeries
from analysis.preprocessing.grids import Grid
from analysis.preprocessing.steps import SpatialSteps, mismatch
from analysis.timeseries.cleaning import Cleaning
from analysis.timeseries.streaming import SeriesAfter

_LARGEST_DIFFERENCE = 0.3


def check_grid(
    spatial: SpatialSteps, grid: Grid, noisy: NoisySeries, cleaning: Cleaning
) -> tuple[Check, ...]:
    image = spatial.preprocessed
    if image is None or grid.resampled is None:
        return ()
    if image.frames != noisy.series.frames:
        raise mismatch(image.path, image.frames, noisy.series.frames)
    [resampling] = (each for each in grid.steps if isinstance(each, Resampling))
    window = cleaning.aligning(noisy.space)
    ours = resampling.of_frame(next(SeriesAfter(noisy.series, window).blocks())[0])
    theirs = next(SeriesAfter(grid.resampled, window).blocks())[0] * resampling.support
    difference = float(np.linalg.norm(ours - theirs))
    if not difference < _LARGEST_DIFFERENCE * np.linalg.norm(ours):
        raise InputError(
            f"{image.path} is not what this run and its transforms give. Check that they are of "
            "one fMRIPrep run, and that it has not been rescaled."
        )
    relative = round(difference / float(np.linalg.norm(ours)), 6)
    return (Check("preprocessed_series", {"file": image.name, "difference": relative}),)
