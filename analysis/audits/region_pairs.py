"""The test of every pair of regions."""

import numpy as np
import xarray as xr
from scipy import sparse

from ammust import Composition, GlobalSignalRegression, InputError, Operator, Sampling, Space
from ammust.arrays import Array, divide_or_zero
from analysis.audits.attenuation import disattenuated
from analysis.audits.cleaned_run import CleanedRun
from analysis.audits.significance import SLICE_SIGNAL_ERROR, Covariances, judge
from analysis.audits.slice_signal import SliceSignal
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
        self.kept, self._slopes = np.flatnonzero(varies), run.global_slopes(aligned)
        mixing = self.mixing(Space(time=run.cleaning.kept, region=len(aligned)))
        cleaning = run.spectra.cleaning.on(mixing.output_space) @ mixing
        self.chain = cleaning @ run.averaging(self.stacked)
        self.values = cleaning.apply(aligned.T).real

    def mixing(self, space: Space) -> Operator:
        """Each kept region, less its share of the global signal."""
        last = np.arange(space["region"]) == space["region"] - 1
        steps = [GlobalSignalRegression(space, last, each) for each in self._slopes.T]
        return Composition([*steps, Sampling(space, "region", self.kept)])


def judge_regions(
    run: CleanedRun,
    series: RegionSeries,
    own: tuple[CleanedRun, sparse.csr_array],
    slices: SliceSignal | None = None,
    remove: bool = False,
) -> xr.Dataset:
    """Matrices over pairs, and figures of each region.

    `own` is the run on its own grid, with the regions there. `remove` takes the slices' signal out.
    """
    weights, courses = series.weights, series.shapes
    cleaned = series.values.T / np.sqrt(run.spectra.gain)
    mixing = series.mixing(Space(region=series.stacked.shape[0]))

    def mixed(matrix: Array) -> Array:
        matrix = mixing.apply(mixing.apply(matrix).T).real
        return (matrix + matrix.T) / 2

    def thermal_by(model: NoiseModel) -> Array:
        return mixed(run.thermal.covariance(series.stacked, model))

    induced = thermal_by(run.noisy.noise)
    thermal = np.diag(induced).clip(0)
    error = run.noisy.noise.error(
        thermal_by, induced, np.outer(thermal, thermal), run.spectra.degrees
    )
    leaked = _leaked(own[0], own[1][series.kept], (courses.variance - thermal).clip(0))
    upper = np.triu(np.ones(induced.shape, bool), 1)
    observed, shared = cleaned @ cleaned.T, None
    if slices is not None:
        shared = mixed(slices.covariance(sparse.vstack([own[1], own[0].global_weights], "csr")))
        # A region cannot hold more of it than it has variance to spare.
        spare = 0.95 * (courses.variance - thermal).clip(0)
        room = divide_or_zero(spare, np.maximum(np.diag(shared), spare))
        shared *= np.sqrt(np.outer(room, room))
    covariances = Covariances(observed, induced, error, leaked, shared, remove)
    columns = judge(run.spectra, courses, courses, covariances, upper)
    if shared is not None and remove:
        induced, error = induced + shared, error + (SLICE_SIGNAL_ERROR * shared) ** 2
    overlap = run.spectra.scatter(courses, courses, np.zeros(induced.shape))
    of_slices = {name: columns.pop(name) for name in list(columns) if name.startswith("slice")}
    columns |= disattenuated(observed, induced, error, overlap, run.spectra.degrees) | of_slices
    # Reported as the cleaned series has them, which is less than before for white noise.
    passed = run.spectra.gain / (len(run.cleaning.used) - 1)
    alone = {
        "voxels": np.diff(weights.indptr),
        "observed_std": np.sqrt(courses.variance * passed),
        "thermal_std": np.sqrt(thermal * passed),
        "thermal_share": thermal / courses.variance,
    }
    return xr.Dataset(
        {name: (PAIR, np.where(upper, each, each.T)) for name, each in columns.items()}
        | {name: (PAIR[:1], each) for name, each in alone.items()},
        dict.fromkeys(PAIR, series.names),
        {"left_out": series.left_out, "obtained": run.noisy.noise.obtained},
    )


def _leaked(run: CleanedRun, weights: sparse.csr_array, signal: Array) -> Array | None:
    """The covariance, were each region's `signal` variance its own and spread evenly over it."""
    peaks = weights.max(axis=1).toarray().ravel()
    arrived = run.arrivals(
        sparse.csr_array(sparse.diags_array(divide_or_zero(1.0, peaks)) @ weights), weights
    )
    if arrived is None:
        return None
    one_way = divide_or_zero(arrived, np.diag(arrived)[:, None]) * signal[:, None]
    return (one_way + one_way.T) * (1 - np.eye(len(signal)))
