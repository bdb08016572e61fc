"""The corrections from the command line, and the user's NIfTI maps."""

import json

import nibabel as nib
import numpy as np
import pytest

import recon
from tests.recon.echo_trains import simulated
from tests.support import assert_close


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    path, _ = simulated(tmp_path_factory.mktemp("epi"), partial_fourier=0.75, matrix=(16, 24))
    return path, recon.read(path).geometry.affine


def test_flags_reach_the_series_and_a_map_is_resampled_in_its_own_units(run, cli, tmp_path):
    path, affine = run
    # A linear field, on a finer grid whose x runs the other way.
    to_image = np.array([[-0.5, 0, 0, 16], [0, 0.5, 0, -1], [0, 0, 1, -1], [0, 0, 0, 1]])
    x, y, _ = nib.affines.apply_affine(to_image, np.indices((36, 52, 3)).T).T
    nib.save(
        nib.Nifti1Image(2 * np.pi * (9 * x + 5 * y + 100), affine @ to_image),
        tmp_path / "b0.nii.gz",
    )
    (tmp_path / "b0.json").write_text('{"Units": "rad/s"}')
    flags = ("--partial-fourier", "homodyne", "--drift", "--virtual-coils", 4, "--ghost", "data")
    cli("recon", path, "-o", tmp_path, "--field-map", tmp_path / "b0.nii.gz", *flags)
    rows, columns = np.indices((24, 16))
    settings = {"partial_fourier": "homodyne", "drift": True, "virtual_coils": 4, "ghost": "data"}
    corrections = recon.Corrections(field_map=9 * columns + 5 * rows + 100, **settings)
    scan = recon.read(path, corrections=corrections)
    expected = np.abs(recon.Sense().fit(scan).reconstruct(scan).values)
    assert_close(nib.load(tmp_path / "run_part-mag_bold.nii.gz").get_fdata().T, expected, 1e-4)
    summary = json.loads((tmp_path / "run_summary.json").read_text())
    assert summary["corrections"] == scan.preparation.record()
    assert (summary["input"]["coils"], summary["corrections"]["virtual_coils"]) == (6, 4)


@pytest.mark.parametrize(
    ("shape", "offset", "units", "message"),
    [
        ((16, 24, 1, 2), 0, "Hz", "not one NIfTI volume"),
        ((16, 24, 1), 500, "Hz", "outside the image"),
        ((16, 24, 1), 0, "ppm", "Units"),
    ],
)
def test_maps_that_do_not_fit_are_refused(run, cli, tmp_path, shape, offset, units, message):
    affine = run[1].copy()
    affine[:3, 3] += offset
    nib.save(nib.Nifti1Image(np.ones(shape), affine), tmp_path / "b0.nii")
    (tmp_path / "b0.json").write_text(json.dumps({"Units": units}))
    assert message in cli("info", run[0], "--field-map", tmp_path / "b0.nii", status=2).output
