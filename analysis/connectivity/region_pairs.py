"""The test of every pair of regions."""

import numpy as np
import xarray as xr
from scipy import sparse

from ammust import InputError
from ammust.arrays import Array, divide_or_zero
from ammust.statistics.moments import Moments
from analysis.connectivity.regions import Regions
from analysis.connectivity.run_courses import RunCourses
from analysis.connectivity.significance import Covariances, judge
from analysis.tables import listed

PAIR = ("region_a", "region_b")


def judge_regions(run: RunCourses, regions: Regions) -> xr.Dataset:
    """Matrices over pairs, and figures of each region. Regions without variance are left out, and
    named in `attrs["left_out"]`."""
    aligned = run.aligned(regions.weights)
    cleaned, courses = run.spectra.describe(aligned)
    varies, names = courses.variance > 0, np.array(regions.names)
    if varies.sum() < 2:
        raise InputError(
            f"Fewer than two regions have a signal that varies ({listed(regions.names)} were "
            "given). Check that the regions lie in the object, in this run's scanner coordinates."
        )
    weights, cleaned, courses = regions.weights[varies], cleaned[varies], courses[varies]
    stacked = sparse.vstack([weights, run.global_weights], format="csr")
    # Each course is its region less a multiple of the global signal.
    mixing = np.hstack([np.eye(len(cleaned)), -run.global_slopes(aligned[varies])])

    def thermal_by(moments: Moments) -> Array:
        matrix = (
            mixing @ run.thermal.rows(stacked, lambda rows: rows @ stacked.T, moments) @ mixing.T
        )
        return (matrix + matrix.T) / 2

    induced = thermal_by(run.field.moments)
    thermal = np.diag(induced).clip(0)
    error = run.thermal.error(thermal_by, induced, np.outer(thermal, thermal), run.spectra.degrees)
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
    passed = run.spectra.gain / (run.cleaning.kept - 1)
    own = {
        "voxels": np.diff(weights.indptr),
        "observed_std": np.sqrt(courses.variance * passed),
        "thermal_std": np.sqrt(thermal * passed),
        "thermal_share": thermal / courses.variance,
    }
    return xr.Dataset(
        {name: (PAIR, np.where(upper, each, each.T)) for name, each in columns.items()}
        | {name: (PAIR[:1], each) for name, each in own.items()},
        dict.fromkeys(PAIR, names[varies]),
        {"left_out": names[~varies].tolist()},
    )


def _leaked(run: RunCourses, weights: sparse.csr_array, signal: Array) -> Array | None:
    """The covariance, were each region's `signal` variance its own and spread evenly over it."""
    arrived = run.responses(weights.astype(bool), lambda rows: rows @ weights.T)
    if arrived is None:
        return None
    one_way = divide_or_zero(arrived, np.diag(arrived)[:, None]) * signal[:, None]
    return (one_way + one_way.T) * (1 - np.eye(len(signal)))
