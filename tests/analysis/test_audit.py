"""The Python interface."""

import nibabel as nib
import numpy as np
import pytest

import ammust as am
import analysis
import recon
from tests.support import assert_close, random_complex, small_head, to_kspace


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    path = tmp_path_factory.mktemp("run") / "run.h5"
    recon.simulate(path, recon.Simulation(matrix=(40, 36), slices=2, frames=8))
    return recon.read(path)


def test_the_short_interface(scan, tmp_path):
    model = recon.Sense().fit(scan)
    series = model.reconstruct(scan)
    audit = analysis.audit(scan, model, fwhm=6)
    seed = audit.seed(mm=(0, -52, 1))
    assert seed.plot("mag")._repr_png_().startswith(b"\x89PNG")
    assert audit.save(tmp_path) == tmp_path / "run_report.html"
    assert (series.dims, series.dtype) == (("time", "slice", "y", "x"), np.complex64)
    assert (seed.voxel, audit.gfactor.attrs["obtained"]) == ((20, 26, 1), "exact")
    written = nib.load(tmp_path / "run_part-mag_bold.nii.gz").get_fdata().T
    assert_close(written, np.abs(audit.operator.apply(scan.kspace()).values), 1e-5)
    again = analysis.load(tmp_path).seed(seed.voxel)
    assert_close(again.induced.to_dataarray().values, seed.induced.to_dataarray().values, 1e-9)
    assert_close(again.observed.to_dataarray().values, seed.observed.to_dataarray().values, 1e-4)


def test_g_factor_is_the_textbook_one(scan):
    model = recon.Sense().fit(scan)
    triple = model.sensitivities[1][:, [6, 18, 30], 20]
    normal = triple.conj().T @ np.linalg.solve(model.noise.covariance.matrix, triple)
    expected = np.sqrt(np.diag(np.linalg.inv(normal)) * np.diag(normal)).real
    assert_close(analysis.audit(scan, model).gfactor.values[1, [6, 18, 30], 20], expected)


@pytest.mark.parametrize("first_line", [0, 6])
def test_g_factor_is_one_where_coils_separate_the_folds(first_line):
    maps = np.repeat(np.eye(2), 16, axis=1)[:, :, None] * np.ones(24)
    held = (np.arange(32) % 2 == 0) & (np.arange(32) >= first_line)
    scan = recon.read(
        to_kspace(maps * small_head()[0]) * held[:, None] + 1e-3 * held[:, None], axes="coil,y,x"
    )
    audit = analysis.audit(scan, recon.Sense(sensitivities=maps, noise="white").fit(scan))
    assert_close(audit.gfactor.values, 1)


def test_changing_offsets_are_predicted_over_the_whole_series():
    image, maps = small_head()
    kspace = 30 * to_kspace(maps * image) + random_complex(
        np.random.default_rng(0), 600, *maps.shape
    )
    offsets = np.arange(600) % 4 == 0
    held = np.arange(32) % 2 == offsets[:, None]
    scan = recon.read(kspace * held[:, None, :, None], axes="time,coil,y,x")
    audit = analysis.audit(scan, recon.Sense(sensitivities=maps, noise=2 * np.eye(4)).fit(scan))
    seed = audit.seed((12, 8, 0))
    one_offset = am.propagate(audit.operator, am.WhiteCovariance()).correlation((0, 8, 12))
    assert float(seed.induced.rr[0, 24, 12]) == pytest.approx(-float(one_offset[0, 24, 12]) / 2)
    assert float(abs(seed.induced - seed.observed).to_dataarray().max()) < 5 / np.sqrt(600)
    assert audit.summary["figures"]["observed_over_predicted_std"] == pytest.approx(1, abs=0.01)


def test_smoothing_that_cancels_signal_is_reported():
    image, maps = small_head()
    scan = recon.read(to_kspace(maps * image * np.exp(0.8j * np.arange(24))), axes="coil,y,x")
    for sensitivities, warned in ((maps, True), ("espirit", False)):
        audit = analysis.audit(scan, recon.Sense(sensitivities=sensitivities).fit(scan), fwhm=2.5)
        assert ("Smoothing cancels" in repr(audit)) == warned
