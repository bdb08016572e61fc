import json
import subprocess
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import ammust as am
import recon
from ammust.records import from_record, to_record
from recon.calibration.nlinv import estimation
from recon.calibration.nlinv.measurements import measurements
from recon.data.scan import Calibration
from recon.methods.nlinv import Nlinv, frame_coils
from tests.contract import OperatorContract
from tests.recon.awkward_scans import CASES, full_scan, real_scan, with_changing_offset
from tests.support import (
    assert_close,
    magnitude_error,
    random_complex,
    relative_error,
    small_head,
    to_kspace,
)

SIGMA = 0.01
LINES = {"acceleration": 2, "calibration_lines": 10}
MASK = LINES | {"readout_acceleration": 2, "keep_calibration": True}
SAMPLINGS = {
    "lines": LINES,
    "kept lines": LINES | {"acceleration": 3, "keep_calibration": True},
    "mask": MASK,
    "mask with separate block": MASK | {"keep_calibration": False},
    "variable density": {"acceleration": 2, "sampling": "variable-density", "calibration_lines": 0},
}


def head(case="plain", noise=SIGMA, **size):
    return full_scan(case, **{"rows": 26, "columns": 20, "noise": noise} | size)


def fit(scan, sigma=SIGMA, **settings):
    return Nlinv(**{"noise": 2 * sigma**2 * np.eye(scan.coils)} | settings).fit(scan)


def image_of(model, frame=0):
    return model.apply(model.scan.patterns[frame], model.scan.frame(frame)[None])[0]


@pytest.mark.parametrize(
    ("case", "sampling"),
    [(case, "lines") for case in CASES]
    + [
        (case, "mask")
        for case in ("odd sizes", "readout oversampling", "asymmetric echo", "tiny scale")
    ],
)
def test_awkward_scans(case, sampling):
    full, reference = head(case)
    scan = full.accelerated(**SAMPLINGS[sampling])
    sigma = SIGMA * {"tiny scale": 1e-9, "huge scale": 1e9}.get(case, 1)
    model = fit(scan, sigma, coils="every-frame")
    fixed = super(type(model), model).linearise(scan.patterns[0]).apply(scan.frame(0))
    for image in (fixed, image_of(model)):
        assert image.dtype == np.complex64
        assert magnitude_error(image, reference) < (0.04 if sampling == "lines" else 0.1)
    assert not [each for each in model.warnings if "converge" in each]
    json.dumps(model.fitted)


@pytest.mark.parametrize("sampling", ["kept lines", "mask with separate block", "variable density"])
def test_other_samplings(sampling):
    full, reference = head()
    assert magnitude_error(image_of(fit(full.accelerated(**SAMPLINGS[sampling]))), reference) < 0.1


def test_changing_offsets_need_no_calibration_lines():
    full, reference = head(rows=27)
    scan = with_changing_offset(full.accelerated(2, 0))
    model = fit(scan)
    assert not model.warnings
    assert all(magnitude_error(image_of(model, frame), reference) < 0.04 for frame in (0, 1))


@pytest.mark.parametrize("is_same", [True, False], ids=["same contrast", "other contrast"])
def test_a_calibration_scan_may_differ_in_scale_phase_and_contrast(is_same):
    full, reference = head()
    image, maps = small_head(26, 20, 6)
    scan = full.accelerated(**LINES)
    lines = np.array(scan.calibration_lines)
    contrast = image if is_same else np.where(image > 0, 3.2 - 1.5 * image, 0)
    other = -300 * to_kspace(maps * contrast)[None, :, lines]
    scan = replace(scan, load_calibration=lambda: Calibration(other, lines))
    assert len(measurements(scan)) == (1 if is_same else 2)
    assert magnitude_error(image_of(fit(scan)), reference) < 0.04


def test_sensitivities_times_the_image_are_the_coil_images():
    image, maps = small_head(26, 20, 6)
    unequal = np.diag(2 * SIGMA**2 * np.linspace(1, 4, 6))
    model = fit(head()[0].accelerated(**LINES), noise=unequal)
    assert relative_error(model.sensitivities[0] * image_of(model), maps * image) < 0.05
    assert_close(np.linalg.norm(model.sensitivities, axis=1), 1, 1e-5)


def test_the_coils_serve_sense_where_espirit_has_too_few_lines():
    full, reference = head()
    scan = full.accelerated(2, 4)
    with pytest.raises(am.InputError, match="nlinv"):
        recon.Sense().fit(scan)
    model = recon.Sense(sensitivities="nlinv", noise="white").fit(scan)
    assert magnitude_error(image_of(model), reference) < 0.05


def test_a_dense_centre_gives_sense_its_coils_without_calibration_lines():
    full, reference = head()
    scan = full.accelerated(**SAMPLINGS["variable density"])
    with pytest.raises(am.InputError, match="has 0 adjacent"):
        recon.IterativeSense().fit(scan)
    model = recon.IterativeSense(sensitivities="nlinv").fit(scan)
    assert magnitude_error(image_of(model), reference) < 0.1


def test_an_empty_slice_stays_empty():
    full, reference = head("slices")
    emptied = replace(
        full, load=lambda *at: full.load(*at) * np.float32([1, 0])[:, None, None, None]
    )
    image = image_of(fit(emptied.accelerated(**LINES), coils="every-frame"))
    assert not image[1].any()
    assert magnitude_error(image[0], reference[0]) < 0.04


def test_more_noise_stops_the_iteration_sooner():
    quiet, noisy = (fit(head(noise=s)[0].accelerated(**LINES), s).fitted for s in (0.01, 0.1))
    assert quiet["stopped_by"] == noisy["stopped_by"] == "noise level"
    # α falls by 2/3 a step, and the variances differ a hundredfold.
    assert quiet["steps"][0] - noisy["steps"][0] == pytest.approx(np.log(100) / np.log(1.5), abs=2)


@pytest.mark.parametrize(
    ("case", "noise"),
    [
        ("tiny scale", "white"),
        ("huge scale", "white"),
        ("plain", np.eye(6)),
        ("plain", 1e-12 * np.eye(6)),
    ],
)
def test_a_noise_of_arbitrary_scale_leaves_the_stop_to_the_residual(case, noise):
    full, reference = head(case)
    model = Nlinv(noise=noise).fit(full.accelerated(**LINES))
    assert model.fitted["stopped_by"].startswith("residual")
    assert model.fitted["steps"][0] < estimation.MOST_STEPS
    assert magnitude_error(image_of(model), reference) < 0.04


def test_fixed_coils_have_an_exact_audit_and_can_be_stored():
    model, arrays = fit(head()[0].accelerated(**LINES)), []
    assert am.propagate(model.operator, model.noise.covariance).variance("real").obtained == "exact"
    model = fit(head()[0].accelerated(**MASK))
    restored = from_record(to_record(model.operator, arrays), arrays)
    assert_close(restored.apply(model.scan.frame(0)), image_of(model), 1e-5)


def test_a_frame_whose_coils_moved_gets_its_own():
    image, maps = small_head(26, 20, 6)
    tilts = np.linspace(-0.3, 0.3, 6)[:, None, None] * np.linspace(-1, 1, 26)[:, None]
    moved = maps * np.exp((1 + 1j) * tilts) * image
    scan = head()[0].accelerated(**SAMPLINGS["kept lines"])
    pattern = scan.patterns[0]

    def error(coils, images):
        frames = to_kspace(images)[None, None, :, pattern.indices].astype(np.complex64)
        result = fit(scan, coils=coils).apply(pattern, frames)[0, 0]
        return magnitude_error(result, np.linalg.norm(images, axis=0))

    unmoved = error("once", maps * image)
    assert error("once", moved) > 1.5 * unmoved
    assert error("every-frame", moved) - unmoved < (error("once", moved) - unmoved) / 2


def test_every_frame_keeps_the_scale_and_phase_of_the_run():
    scan = head()[0].accelerated(**LINES)
    factors = np.complex64([1, 1.02, -0.5j])
    frames = factors[:, None, None, None, None] * scan.frame(0)
    images = fit(scan, coils="every-frame").apply(scan.patterns[0], frames)
    ratios = np.array([np.vdot(images[0], each) / np.vdot(images[0], images[0]) for each in images])
    assert_close(ratios, factors, 2e-3)


@pytest.mark.parametrize(
    ("case", "sampling"),
    [("slices", "lines"), ("phase oversampling", "kept lines"), ("readout oversampling", "mask")],
)
def test_the_jacobian_matches_finite_differences(case, sampling):
    scan = head(case, 0.05, rows=15, columns=10)[0].accelerated(**SAMPLINGS[sampling])
    model, pattern = fit(scan, 0.05, coils="every-frame"), scan.patterns[0]
    frame = 1.1j * scan.frame(1).astype(complex)
    direction, step = random_complex(np.random.default_rng(1), *frame.shape), 1e-5
    after, before = model.apply(pattern, frame + step * np.stack([direction, -direction]))
    jacobian = model.linearise(pattern, frame)
    assert_close(jacobian.apply(direction), (after - before) / (2 * step), 1e-6)
    if pattern.mask is not None:
        unacquired = direction * ~pattern.mask
        assert not jacobian.apply(unacquired).any()
        assert_close(model.apply(pattern, frame + unacquired), model.apply(pattern, frame))


@cache
def tiny_operator(coils, readout_acceleration):
    full, _ = head(noise=0.1, rows=5, columns=4, coils=3)
    scan = full.accelerated(2, 2, readout_acceleration=readout_acceleration, keep_calibration=True)
    return fit(scan, 0.1, coils=coils, steps=6, coil_bandwidth=0.3).operator


class TestFixedCoils(OperatorContract):
    @pytest.fixture(params=[1, 2], ids=["lines", "mask"])
    def operator(self, request):
        return tiny_operator("once", request.param)


class TestNlinvJacobian(OperatorContract):
    @pytest.fixture(params=[1, 2], ids=["lines", "mask"])
    def operator(self, request):
        return tiny_operator("every-frame", request.param)


def test_what_did_not_converge_is_reported(monkeypatch):
    full, _ = head()
    scan = full.accelerated(**LINES)
    assert "unexplained" in " ".join(fit(scan, steps=1).warnings)
    assert "adjacent lines" in " ".join(fit(full.accelerated(2, 0), steps=8).warnings)
    assert "independent channels" in " ".join(
        fit(full.accelerated(4, 4, readout_acceleration=2), steps=2).warnings
    )
    monkeypatch.setattr(estimation, "MOST_STEPS", 9)
    monkeypatch.setattr(frame_coils, "MOST_ITERATIONS", 2)
    model = fit(scan, coils="every-frame")
    assert "did not converge to the noise level" in model.warnings[-1]
    image_of(model)
    assert "frame's Newton step did not converge" in model.warnings[-1]


@pytest.mark.parametrize(
    "settings",
    [{"coils": "twice"}, {"steps": 0}, {"steps": 41}, {"steps": 2.5}, {"coil_bandwidth": np.nan}],
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(am.InputError, match=next(iter(settings))):
        Nlinv(**settings)


def test_one_coil_cannot_be_unfolded():
    scan = head(coils=1)[0].accelerated(2, sampling="variable-density")
    with pytest.raises(am.InputError, match="one coil.*sparse-sense"):
        Nlinv().fit(scan)


@pytest.mark.parametrize(("name", "sense"), [("brain_16ch.mat", 0.0218), ("brain_8ch.cfl", 0.247)])
def test_error_on_real_files_is_near_that_of_sense(scanner_data, name, sense):
    full, reference = real_scan(scanner_data, name)
    assert magnitude_error(image_of(Nlinv().fit(full.accelerated(4)))[0], reference) < 1.25 * sense


def test_error_with_16_coils_is_near_that_recorded_for_bart(scanner_data):
    """BART needs 27 steps and most of a minute for its 0.0180, in benchmarks/peers_nlinv.py."""
    full, reference = real_scan(scanner_data, "brain_16ch.mat")
    ours = image_of(Nlinv().fit(full.accelerated(4, keep_calibration=True)))[0]
    assert magnitude_error(ours, reference) < 1.1 * 0.0180


@pytest.mark.slow
def test_error_with_8_coils_is_near_that_of_bart_at_its_best(scanner_data, peer, tmp_path):
    full, reference = real_scan(scanner_data, "brain_8ch.cfl")
    scan = full.accelerated(4, keep_calibration=True)
    kspace = np.zeros((scan.coils, *reference.shape), np.complex64)
    kspace[:, scan.patterns[0].indices] = scan.frame(0)[0]
    kspace.tofile(tmp_path / "k.cfl")
    rows, columns = reference.shape
    (tmp_path / "k.hdr").write_text(f"# Dimensions\n{columns} {rows} 1 {scan.coils}\n")
    command = [peer("bart"), "nlinv", "-i", "8", "k", "image"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    theirs = np.abs(np.fromfile(tmp_path / "image.cfl", np.complex64).reshape(rows, columns))
    inside = reference > 0.1 * np.percentile(reference, 99)
    theirs *= theirs[inside] @ reference[inside] / (theirs[inside] @ theirs[inside])
    ours = image_of(Nlinv().fit(scan))[0]
    assert magnitude_error(ours, reference) < 1.1 * magnitude_error(theirs, reference)
