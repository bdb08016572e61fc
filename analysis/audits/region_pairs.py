"""The test of every pair of regions."""

import numpy as np
import xarray as xr
from scipy import sparse

from ammust import Composition, GlobalSignalRegression, InputError, Operator, Sampling, Space
from ammust.arrays import Array, divide_or_zero
from analysis.audits.cleaned_run import CleanedRun
from analysis.audits.significance import Covariances, judge
from analysis.files.tables import listed
from analysis.noise.model import NoiseModel
from analysis.regions.placement import Regions

PAIR = ("region_a", "region_b")


class RegionSeries:
    """The regions' cleaned time series, and the `chain` that made them of the magnitudes.

    Regions without variance are left out. The global signal, if it is regressed, is carried as one
    more region.
    """

    def __init__(self, run: CleanedRun, regions: Regions) -> None:
        self.stacked = sparse.vstack([regions.weights, run.global_weights], format="csr")
        count, aligned = len(regions.names), run.aligned(self.stacked)
        shapes = run.spectra.describe(aligned[:count])[1]
        varies, names = shapes.variance > 0, np.array(regions.names)
        if varies.sum() < 2:
            raise InputError(
                f"Fewer than two regions have a signal that varies ({listed(regions.names)} were "
                "given). Check that the regions lie in the object, in this run's scanner "
                "coordinates."
            )
        self.names, self.left_out = names[varies], names[~varies].tolist()
        self.weights, self.shapes = regions.weights[varies], shapes[varies]
        self._kept, self._slopes = np.flatnonzero(varies), run.global_slopes(aligned)
        mixing = self.mixing(Space(time=run.cleaning.kept, region=len(aligned)))
        cleaning = run.spectra.cleaning.on(mixing.output_space) @ mixing
        self.chain = cleaning @ run.averaging(self.stacked)
        self.values = cleaning.apply(aligned.T).real

    def mixing(self, space: Space) -> Operator:
        """Each kept region, less its share of the global signal."""
        last = np.arange(space["region"]) == space["region"] - 1
        steps = [GlobalSignalRegression(space, last, each) for each in self._slopes.T]
        return Composition([*steps, Sampling(space, "region", self._kept)])


def judge_regions(run: CleanedRun, series: RegionSeries) -> xr.Dataset:
    """Matrices over pairs, and figures of each region."""
    weights, courses = series.weights, series.shapes
    cleaned = series.values.T / np.sqrt(run.spectra.gain)
    mixing = series.mixing(Space(region=series.stacked.shape[0]))

    def thermal_by(model: NoiseModel) -> Array:
        matrix = mixing.apply(mixing.apply(run.thermal.covariance(series.stacked, model)).T).real
        return (matrix + matrix.T) / 2

    induced = thermal_by(run.noisy.noise)
    thermal = np.diag(induced).clip(0)
    error = run.noisy.noise.error(
        thermal_by, induced, np.outer(thermal, thermal), run.spectra.degrees
    )
    leaked = _leaked(run, weights, (courses.variance - thermal).clip(0))
    upper = np.triu(np.ones(induced.shape, bool), 1)
    columns = judge(
        run.spectra,
        courses,
        courses,
        Covariances(cleaned @ cleaned.T, induced, error, leaked),
        upper,
    )
    # Reported as the cleaned series has them, which is less than before for white noise.
    passed = run.spectra.gain / (len(run.cleaning.used) - 1)
    own = {
        "voxels": np.diff(weights.indptr),
        "observed_std": np.sqrt(courses.variance * passed),
        "thermal_std": np.sqrt(thermal * passed),
        "thermal_share": thermal / courses.variance,
    }
    return xr.Dataset(
        {name: (PAIR, np.where(upper, each, each.T)) for name, each in columns.items()}
        | {name: (PAIR[:1], each) for name, each in own.items()},
        dict.fromkeys(PAIR, series.names),
        {"left_out": series.left_out},
    )


def _leaked(run: CleanedRun, weights: sparse.csr_array, signal: Array) -> Array | None:
    """The covariance, were each region's `signal` variance its own and spread evenly over it."""
    arrived = run.responses(weights.astype(bool), lambda rows: rows @ weights.T)
    if arrived is None:
        return None
    one_way = divide_or_zero(arrived, np.diag(arrived)[:, None]) * signal[:, None]
    return (one_way + one_way.T) * (1 - np.eye(len(signal)))
