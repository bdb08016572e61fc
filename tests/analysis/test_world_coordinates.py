"""An asymmetric object, from a raw file to its place in the written NIfTI."""

from itertools import product

import nibabel as nib
import numpy as np
import pytest

import recon
from recon.simulation.phantoms import MARKER_MM, marker
from recon.simulation.stack import ORIENTATIONS

ACQUISITIONS = {
    "interleaved": {"slice_order": "interleaved"},
    "descending EPI": {"slice_order": "descending", "epi": True},
    "interleaved multiband EPI": {"slice_order": "interleaved", "epi": True, "multiband": 2},
}
QUICK = [
    ("axial", "PA", "interleaved multiband EPI"),
    ("coronal", "SI", "descending EPI"),
    ("sagittal", "AP", "interleaved"),
    ("oblique", "RL", "interleaved multiband EPI"),
]
EVERY = [
    (plane, *rest) for plane, ways in ORIENTATIONS.items() for rest in product(ways, ACQUISITIONS)
]
CASES = [pytest.param(*each, marks=() if each in QUICK else pytest.mark.slow) for each in EVERY]


@pytest.mark.parametrize(("orientation", "phase_encoding", "acquisition"), CASES)
def test_the_marker_lands_in_its_place(cli, tmp_path, orientation, phase_encoding, acquisition):
    size = {"matrix": (20, 21), "slices": 12, "slice_thickness": 11, "coils": 4, "frames": 2}
    settings = recon.Simulation(
        phantom="marker",
        orientation=orientation,
        phase_encoding=phase_encoding,
        coil_array="helmet",
        acceleration=1,
        calibration_lines=8,
        networks=0,
        snr=1e5,
        **size | ACQUISITIONS[acquisition],
    )
    truth = recon.simulate(tmp_path / "run.h5", settings)
    cli("recon", tmp_path / "run.h5", "-o", tmp_path / "out", "--maps", truth)
    image = nib.load(tmp_path / "out" / "run_part-mag_bold.nii.gz")
    values = image.get_fdata()[..., 0] / 1000
    places = nib.affines.apply_affine(image.affine, np.moveaxis(np.indices(values.shape), 0, -1))
    assert nib.aff2axcodes(image.affine)[1] == phase_encoding[1]
    assert np.abs(values - marker(places)).max() < 0.02
    spot = (values - 0.32).clip(0)[..., None]
    assert np.linalg.norm((spot * places).sum(axis=(0, 1, 2)) / spot.sum() - MARKER_MM) < 1

    if settings.epi:
        count = 12 // settings.multiband
        order = [*range(0, count, 2), *range(1, count, 2)]
        turns = np.argsort(order if "interleaved" in acquisition else range(count)[::-1])
        expected = np.tile(turns / count, settings.multiband)
        times = recon.read(tmp_path / "run.h5").timing.slice_times
        assert times == pytest.approx(expected, abs=2e-3)
