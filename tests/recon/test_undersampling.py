import numpy as np
import pytest

import recon
from ammust import InputError
from tests.support import assert_close, small_head, to_kspace

IMAGE, MAPS = small_head(48, 40)
KSPACE = to_kspace(MAPS * IMAGE)


def read(kspace=KSPACE, **options):
    return recon.read(kspace, axes="coil,y,x", **options)


def test_calibration_lines_may_stay_in_the_frame():
    scan = read(accelerate=4, calibration_lines=8, keep_calibration=True)
    assert set(scan.patterns[0].lines) == {*range(0, 48, 4), *range(20, 28)}
    assert scan.reduction == pytest.approx(48 / 18, abs=0.005)


def test_two_directional_masks_are_made_and_read_alike():
    mask = np.outer(np.arange(48) % 2 == 0, np.arange(40) % 2 == 0)
    mask[18:30, 14:26] = True
    made = read(accelerate=2, accelerate_readout=2, calibration_lines=12, keep_calibration=True)
    for scan in (made, read(KSPACE * mask)):
        frame, held = np.zeros((2, *KSPACE.shape), complex)
        frame[:, scan.patterns[0].indices[:, None], scan.grid.sample_indices] = scan.frame(0)[0]
        assert_close(frame, KSPACE * mask, 1e-6)
        held[:, 18:30, 14:26] = KSPACE[:, 18:30, 14:26]
        assert_close(scan.calibration.kspace[0], held[:, 18:30], 1e-6)
        with pytest.raises(InputError, match="two directions.*nlinv"):
            recon.Sense().fit(scan)


def test_variable_density_is_the_same_when_undersampled_and_simulated(tmp_path):
    options = {"sampling": "variable-density", "regular_factor": 2}
    recon.simulate(
        tmp_path / "run.h5", recon.Simulation(matrix=(40, 48), frames=1, acceleration=4, **options)
    )
    scan = read(accelerate=4, **options)
    assert recon.read(tmp_path / "run.h5").patterns == scan.patterns
    assert not (scan.patterns[0].indices % 2).any()
    assert scan.reduction == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"accelerate": 2, "sampling": "random"}, "regular or variable-density"),
        ({"accelerate": 2, "regular_factor": 2}, "goes with `sampling"),
        ({"keep_calibration": True}, "go with `accelerate"),
        ({"accelerate_readout": 0}, "1 or more"),
    ],
)
def test_bad_undersampling_is_explained(options, message):
    with pytest.raises(InputError, match=message):
        read(**options)


def test_no_calibration_lines_is_said_plainly():
    scan = read(accelerate=2, sampling="variable-density", calibration_lines=0)
    with pytest.raises(InputError, match="0 adjacent calibration lines"):
        recon.Sense().fit(scan)


def test_espirit_uses_only_the_calibration_box_of_a_two_directional_mask():
    scan = read(accelerate=2, accelerate_readout=2, calibration_lines=12, keep_calibration=True)
    found = recon.IterativeSense().fit(scan).sensitivities[0]
    assert np.abs((found.conj() * MAPS).sum(axis=0))[IMAGE > 0].min() > 0.99
