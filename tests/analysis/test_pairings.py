"""All pairs of regions at once, against one region after another."""

import numpy as np
import pytest
from scipy import sparse
from statsmodels.stats.multitest import fdrcorrection

import analysis
import recon
from ammust.statistics import combined
from ammust.structure import pairings
from ammust.structure.patches import Patch
from analysis.audits.leaked_signal import arrivals, responses
from analysis.audits.significance import benjamini_hochberg
from analysis.noise.model import NoiseModel
from tests.support import assert_close

EPI = {"epi": True, "multiband": 2, "partial_fourier": 0.75}
CASES = {
    "plain": ({}, {}),
    "multiband EPI": (EPI, {}),
    "smoothed": (EPI, {"fwhm": 25}),
    "homodyne": (EPI, {"partial_fourier": "homodyne"}),
    "slice-GRAPPA, compressed": (EPI, {"method": "slice-grappa", "virtual_coils": 9}),
    "filtered, between rows": (EPI | {"caipi_shift": 0.21}, {"method_settings": "filter=hann"}),
}


def audit_of(folder, case):
    run, options = CASES[case]
    settings = recon.Simulation(
        matrix=(24, 24), slices=4, slice_thickness=20.0, coils=12, acceleration=2, frames=20, **run
    )
    recon.simulate(folder / "run.h5", settings, overwrite=True)
    return analysis.audit_run(folder / "run.h5", **options)


def regions_in(mask):
    """Scattered ones, whole slices, one voxel and none."""
    labels = (
        np.random.default_rng(0).integers(0, 40, (2, 6, 6)).repeat(2, 0).repeat(4, 1).repeat(4, 2)
    )
    slices, rows = np.indices(mask.shape)[0], []
    rows += [labels == each for each in range(40)] + [mask & (slices == each) for each in range(4)]
    rows += [np.arange(mask.size).reshape(mask.shape) == 876, np.zeros(mask.shape)]
    return sparse.csr_array(np.reshape(rows, (len(rows), -1)).astype(float))


@pytest.mark.parametrize("case", CASES)
def test_covariance_and_leakage_of_all_pairs(tmp_path, case, monkeypatch):
    run = audit_of(tmp_path, case)._results.voxels
    noise, weights = run.noisy.noise, regions_in(run.noisy.mask)
    patches = Patch.of_rows(weights, noise.shape)
    assert noise.moments._gram(patches) is not None
    expected = NoiseModel.covariance(noise, weights)
    assert_close(plain := noise.covariance(weights), expected, 1e-5)
    monkeypatch.setattr(pairings, "_COMPILED_PRODUCTS", 0)
    assert_close(compiled := noise.covariance(weights), expected, 1e-5)
    assert (compiled != plain).any() == (case != "plain")
    assert run.noisy.signal_path.responses[0].pairings(patches, patches) is not None
    changes = sparse.csr_array(weights[::-1][:30])
    one_by_one = responses(run.noisy, changes, lambda rows: rows @ weights.T)
    assert_close(arrivals(run.noisy, changes, weights), one_by_one, 1e-5)


@pytest.mark.parametrize("case", ["multiband EPI", "smoothed", "homodyne"])
def test_large_maps_in_single_precision_are_those_in_double(tmp_path, case, monkeypatch):
    def maps(audit):
        return np.array([audit.gfactor, audit.thermal_std, audit.strongest])

    double = maps(audit_of(tmp_path, case))
    monkeypatch.setattr(combined, "_LARGE_WEIGHTS", 0)
    single = maps(audit_of(tmp_path, case))
    assert (single != double).any()
    monkeypatch.setattr(combined, "_COMPILED_WEIGHTS", 0)
    compiled = maps(audit_of(tmp_path, case))
    assert (compiled != single).any()
    for found in (single, compiled):
        for one, other in zip(found, double, strict=True):
            assert_close(one, other, 1e-5)


def test_q_values_are_those_of_statsmodels():
    p = np.random.default_rng(0).random(500).round(2) ** 3
    assert_close(benjamini_hochberg(p), fdrcorrection(p)[1], 1e-14)
