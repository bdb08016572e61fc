"""Audits of EPI and multiband runs stay exact, and their replicas start from the raw samples."""

import numpy as np
import pytest

import analysis
import recon
from ammust.statistics.entries import Structured
from tests.support import assert_close

SIMULATION = recon.Simulation(
    matrix=(12, 24),
    slices=4,
    coils=8,
    frames=2,
    acceleration=2,
    multiband=2,
    partial_fourier=0.75,
    epi=True,
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("corrected") / "run.h5"
    recon.simulate(path, SIMULATION)
    return path


@pytest.fixture(scope="module")
def model(path):
    corrections = recon.Corrections(partial_fourier="homodyne", virtual_coils=6)
    return recon.Sense().fit(recon.read(path, corrections=corrections))


@pytest.fixture(scope="module")
def exact(model):
    return analysis.audit(model.scan, model, fwhm=15, in_plane=True)


def test_structured_rows_and_leakage_equal_passes_through_the_operators(model, exact):
    field, seed = exact._noisy, exact.seed()
    assert isinstance(field.noise.moments.parts[0]._sources[0].entries, Structured)
    assert exact.gfactor.attrs["obtained"] == "exact"
    chain, unit = exact.operator, np.zeros(field.mean.shape, complex)
    unit[seed.voxel[::-1]] = 1
    row = chain.apply(model.noise.covariance.apply(chain.input_space, chain.T.apply(unit)))
    assert_close(field.noise.moments.covariance(seed.voxel[::-1], "ri").values, row.imag)
    assert_close(
        field.noise.moments.variance("real").values[seed.voxel[::-1]], row[seed.voxel[::-1]].real
    )
    [response] = field.signal_path.responses
    assert response._patch_steps
    assert_close(response.apply(unit), response.operator.apply(unit), 1e-6)


def test_replicas_pass_through_the_same_corrections(model, exact):
    sampled = analysis.audit(model.scan, model, fwhm=15, in_plane=True, sampled=True)
    estimate, inside = sampled.thermal_std, exact.mask.values
    scores = ((estimate - exact.thermal_std) / estimate.standard_error).values[inside]
    assert (scores.mean(), scores.std()) == pytest.approx((0, 1), abs=0.25)
