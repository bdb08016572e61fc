"""Public scanner files. The reference errors are those of exact SENSE with BART's ESPIRiT maps."""

import re
import subprocess

import h5py
import numpy as np
import pytest
from scipy import ndimage

import ammust as am
import analysis
import recon
from tests.support import magnitude_error, to_images

REFERENCE_ERRORS = {
    ("brain_16ch.mat", "y,x,coil"): {2: 0.0069, 3: 0.0130, 4: 0.0218},
    ("brain_8ch.cfl", None): {2: 0.030, 3: 0.068, 4: 0.247},
}


@pytest.mark.parametrize(("name", "axes"), REFERENCE_ERRORS)
@pytest.mark.parametrize("acceleration", [2, 3, 4])
def test_error_is_within_a_tenth_of_the_reference(scanner_data, name, axes, acceleration):
    full = recon.read(scanner_data / name, axes=axes)
    reference = np.linalg.norm(to_images(full.kspace(0).values[0]), axis=0)
    scan = full.accelerated(acceleration)
    image = recon.Sense().fit(scan).reconstruct(scan).values[0, 0]
    assert magnitude_error(image, reference) <= 1.1 * REFERENCE_ERRORS[name, axes][acceleration]


def test_white_noise_gives_the_reference_g_factor_and_correlation(scanner_data):
    scan = recon.read(scanner_data / "brain_16ch.mat", axes="y,x,coil", accelerate=3)
    figures = analysis.audit(scan, recon.Sense(noise="white").fit(scan)).summary["figures"]
    assert figures["gfactor_mean"] == pytest.approx(1.12, abs=0.02)
    assert figures["strongest_correlation_median"] == pytest.approx(0.42, abs=0.02)


def test_espirit_agrees_with_bart(scanner_data, peer, tmp_path):
    source = scanner_data / "brain_8ch"
    subprocess.run(
        [peer("bart"), "ecalib", "-m1", "-r24", source, tmp_path / "maps"],
        check=True,
        capture_output=True,
    )
    scan = recon.read(source, accelerate=2)
    ours, theirs = (
        recon.Sense(sensitivities=each).fit(scan) for each in ("espirit", tmp_path / "maps.cfl")
    )
    agreement = np.abs((ours.sensitivities.conj() * theirs.sensitivities).sum(axis=1))
    assert np.percentile(agreement[analysis.audit(scan, ours).mask.values], 1) > 0.995


def test_two_bottles_lie_between_the_body_coil_and_the_spine_coil(scanner_data):
    path = scanner_data / "siemens_gre_r3.h5"
    scan = recon.read(path)
    model = recon.Sense().fit(scan)
    audit = analysis.audit(scan, model)
    mask, image = audit.mask.values[0], np.abs(audit.mean.values[0])
    labels, count = ndimage.label(mask)
    assert count == 2
    assert image[~ndimage.binary_dilation(mask, iterations=3)].max() < 0.05 * image.max()
    for rows, columns in ndimage.find_objects(labels):
        assert rows.stop - rows.start == pytest.approx(columns.stop - columns.start, abs=2)
    with h5py.File(path, "r") as file:
        names = re.findall(r"<coilName>(Body|Spine)", file["dataset/xml"][0].decode())
    anterior = {"Body": [], "Spine": []}
    for name, sensitivity in zip(names, model.sensitivities[0], strict=True):
        row, column = ndimage.center_of_mass(np.abs(sensitivity) ** 2 * mask)
        anterior[name].append((scan.geometry.affine @ [column, row, 0, 1])[1])
    assert np.mean(anterior["Body"]) > np.mean(anterior["Spine"]) + 20
    np.testing.assert_allclose(
        scan.geometry.affine @ [96, 72, 0, 1], [-20.048, -66.570, 0, 1], atol=1e-3
    )


def test_the_scaled_noise_scan_matches_the_noise_in_the_data(scanner_data):
    scan = recon.read(scanner_data / "siemens_gre_r3.h5")
    scanned, beside = (
        recon.estimate_noise(scan, each).covariance.matrix for each in ("scan", "background")
    )
    assert np.median(np.diag(beside).real / np.diag(scanned).real) == pytest.approx(1, abs=0.1)


def test_coil_images_and_a_broken_array(scanner_data):
    path = scanner_data / "brain_8ch_coil_images.mat"
    with pytest.raises(am.InputError, match="`domain=image`"):
        recon.read(path, axes="y,x,coil")
    scan = recon.read(path, axes="y,x,coil", domain="image")
    estimate = recon.estimate_noise(scan, f"{scanner_data}/noise_covariances.mat:Rn_broken_8")
    assert "ten times the median" in estimate.warnings[0]
