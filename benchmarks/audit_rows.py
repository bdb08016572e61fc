"""The audit's rows of the speed table, at 96 × 96 with 8 coils and R = 3.

Each function gives two callables to time, ours and its peer, and one that describes their
agreement.
"""

import atexit
import shutil
import tempfile
from collections.abc import Callable
from itertools import cycle
from pathlib import Path

import numpy as np

import ammust
import analysis
import recon
from ammust.arrays import divide_or_zero
from analysis.timeseries.smoothing import Smoothing

Row = tuple[Callable[[], object], Callable[[], object], Callable[[], str]]
FRAMES, FWHM_MM = 10, 7.5
# The standard deviation of n replicas has a relative error of 1/√(2n).
REPLICAS_FOR_ONE_PERCENT = 5000


def _scratch() -> Path:
    """A folder that lasts as long as the callables that read from it."""
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    return Path(folder)


def _fitted() -> tuple[recon.Scan, recon.Model]:
    path = _scratch() / "run.h5"
    recon.simulate(path, recon.Simulation(matrix=(96, 96), coils=8, frames=FRAMES, acceleration=3))
    scan = recon.read(path)
    return scan, recon.Sense().fit(scan)


def exact_maps() -> Row:
    """The smoothed g-factor and thermal noise maps of a fitted model: exact, and from replicas."""
    scan, model = _fitted()
    audits: dict[bool, analysis.Audit] = {}

    def maps(sampled: bool) -> object:
        audits[sampled] = audit = analysis.audit(
            scan, model, fwhm=FWHM_MM, sampled=sampled, replicas=REPLICAS_FOR_ONE_PERCENT
        )
        return audit.gfactor, audit.thermal_std

    def error() -> str:
        for sampled in {False, True} - set(audits):
            maps(sampled)
        ratio = (audits[True].thermal_std / audits[False].thermal_std).values
        spread = np.sqrt(np.mean((ratio[audits[False].mask.values] - 1) ** 2))
        return f"the replicas are {spread:.2%} (RMS) from the exact standard deviation"

    return lambda: maps(False), lambda: maps(True), error


def further_seed(fwhm: float = FWHM_MM) -> Row:
    """All six maps of a new seed, against the same chain on 10 frames that are in memory."""
    scan, model = _fitted()
    audit = analysis.audit(scan, model, fwhm=fwhm)
    saved = analysis.load(audit.save(_scratch()).parent)
    smoother, frames = Smoothing(fwhm).operator(scan), scan.kspace().values
    chain = smoother @ model.operator if smoother else model.operator
    voxels = np.random.default_rng(0).permutation(np.argwhere(audit.mask.values)[:, ::-1]).tolist()
    seeds = cycle(voxels)

    def error() -> str:
        unit = np.zeros(scan.image_space.shape)
        unit[tuple(voxels[0][::-1])] = 1
        row = chain.apply(model.noise.covariance.apply(chain.input_space, chain.T.apply(unit)))
        moments = ammust.propagate(chain, model.noise.covariance)
        variance = moments.variance("real").values
        scale = np.sqrt(variance * (variance * unit).sum())
        difference = saved.seed(voxels[0]).induced["rr"].values - divide_or_zero(row.real, scale)
        return f"{np.abs(difference).max():.0e} from a pass through the operators"

    return lambda: saved.seed(next(seeds)).induced, lambda: chain.apply(frames), error
