import numpy as np
import pytest

import ammust as am
from recon.methods.grappa import Grappa
from tests.conftest import missing
from tests.contract import OperatorContract
from tests.recon.awkward_scans import (
    CASES,
    full_scan,
    real_scan,
    root_sum_of_squares,
    with_changing_offset,
)
from tests.support import assert_close, magnitude_error, random_covariance, to_images


class TestGrappaChain(OperatorContract):
    @pytest.fixture(scope="class", params=[10, 11])
    @staticmethod
    def operator(request):
        scan = full_scan(rows=request.param, columns=5, coils=3)[0].accelerated(2)
        return Grappa(kernel_columns=3).fit(scan).operator


@pytest.mark.parametrize(("acceleration", "kernel_lines"), [(2, 4), (3, 2), (4, 3), (5, 2)])
def test_the_chain_equals_the_kernel_applied_in_kspace(acceleration, kernel_lines):
    scan = with_changing_offset(full_scan(columns=23)[0].accelerated(acceleration))
    noise = 1e-5 * random_covariance(np.random.default_rng(1), 6)
    model = Grappa(noise=noise, kernel_lines=kernel_lines).fit(scan)
    kernel, frame = model.kernel(0, acceleration), scan.frame(1).astype(complex)
    lines = scan.patterns[1].indices
    sparse = np.zeros((6, 36, 23), complex)
    sparse[:, lines] = np.tensordot(model.whitener, frame[0], 1)
    filled = sum(
        np.tensordot(kernel.weights[:, :, i, j], np.roll(sparse, (-line, -column), (1, 2)), 1)
        for i, line in enumerate(kernel.lines)
        for j, column in enumerate(kernel.columns)
    )
    assert_close(filled[:, lines[2:-2]], sparse[:, lines[2:-2]])
    maps = np.tensordot(model.whitener, model.sensitivities[0], 1)
    combined = (maps.conj() * to_images(filled)).sum(axis=0)
    expected = combined / (np.abs(maps) ** 2).sum(axis=0).clip(1e-30)
    assert_close(model.apply(scan.patterns[1], frame)[0], expected)


@pytest.mark.parametrize("case", CASES)
def test_defaults_recover_the_image(case):
    full, reference = full_scan(case)
    scan = with_changing_offset(full.accelerated(2))
    for image in Grappa().fit(scan).reconstruct(scan).values:
        assert magnitude_error(image, reference) < 0.03


@pytest.mark.parametrize("case", ["tiny scale", "huge scale"])
def test_white_noise_takes_its_level_from_the_data(case):
    full, reference = full_scan(case)
    scan = full.accelerated(2)
    assert (
        magnitude_error(Grappa(noise="white").fit(scan).reconstruct(scan).values[0], reference)
        < 0.03
    )


def test_full_sampling_is_only_combined():
    scan, reference = full_scan()
    assert magnitude_error(Grappa().fit(scan).reconstruct(scan).values[0], reference) < 0.01


def test_regularisation_lowers_the_noise():
    scan = full_scan(noise=0.02)[0].accelerated(3)
    models = [Grappa(regularisation=each).fit(scan) for each in (0, 1, 10)]
    variances = [am.propagate(m.operator, m.noise.covariance).variance().sum() for m in models]
    assert variances[0] > variances[1] > variances[2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"keep_calibration": True, "calibration_lines": 8},
            "hold calibration lines.*iterative-sense",
        ),
        ({"sampling": "variable-density"}, "evenly spaced.*iterative-sense"),
        ({"readout_acceleration": 2}, "whole lines.*nlinv"),
        ({"calibration_lines": 4}, "needs 6.*sense"),
    ],
)
def test_sampling_it_cannot_use_is_refused(options, message):
    with pytest.raises(am.InputError, match=message):
        Grappa().fit(full_scan()[0].accelerated(3, **options))


@pytest.mark.parametrize(
    "settings",
    [{"kernel_lines": 1}, {"kernel_columns": 4}, {"kernel_columns": 25}, {"regularisation": -1}],
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(am.InputError, match=next(iter(settings))):
        Grappa(**settings).fit(full_scan()[0].accelerated(2))


@pytest.mark.parametrize(("name", "sense"), [("brain_16ch.mat", 0.0218), ("brain_8ch.cfl", 0.247)])
def test_real_files_beside_sense(scanner_data, name, sense):
    full, reference = real_scan(scanner_data, name)
    model = Grappa().fit(full.accelerated(4))
    assert magnitude_error(model.reconstruct(model.scan).values[0, 0], reference) <= 1.25 * sense
    variance = am.propagate(model.operator, model.noise.covariance).variance()
    assert variance.attrs["obtained"] == "exact"


# pygrappa's best settings are from benchmarks/peers_grappa.py.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "window", "weight"),
    [("brain_16ch.mat", (13, 9), 0.03), ("brain_8ch.cfl", (13, 9), 0.1)],
)
def test_real_files_beside_pygrappa(scanner_data, name, window, weight):
    try:
        from pygrappa import grappa
    except ImportError:
        missing("The package pygrappa")
    full, reference = real_scan(scanner_data, name)
    scan = full.accelerated(4)
    model = Grappa().fit(scan)
    error = magnitude_error(model.reconstruct(scan).values[0, 0], reference)
    held = np.isin(np.arange(scan.grid.rows), scan.patterns[0].lines)[:, None]
    kspace, calibration = full.frame(0)[0] * held, scan.calibration.kspace[0]
    filled = grappa(kspace.astype(complex), calibration.astype(complex), window, 0, weight)
    assert error <= 1.1 * magnitude_error(root_sum_of_squares(filled), reference)
