"""Real EPI, from the raw file to the written images."""

import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import recon
from benchmarks import epi as figures

pytestmark = pytest.mark.usefixtures("no_pictures")


def extent(path):
    """The phantom's outline in RAS mm: its middle and its width along each axis."""
    image = nib.load(path)
    values = image.get_fdata().reshape(image.shape[:3])
    inside = ndimage.binary_opening(values[..., 0] > 0.3 * np.percentile(values, 98))
    points = nib.affines.apply_affine(image.affine, np.argwhere(inside[..., np.newaxis]))
    return (points.max(axis=0) + points.min(axis=0)) / 2, np.ptp(points, axis=0)


def test_epi_and_gradient_echo_show_the_phantom_alike(scanner_data, cli, tmp_path):
    extents = []
    for name in ("siemens_gre", "siemens_epi"):
        cli("audit", scanner_data / f"{name}.dat", "-o", tmp_path)
        extents.append(extent(tmp_path / f"{name}_part-mag_bold.nii.gz"))
    summary = json.loads((tmp_path / "siemens_epi_summary.json").read_text())
    assert (summary["corrections"]["ghost"], summary["input"]["navigators"]) == ("navigators", 3)
    # Within one voxel of the EPI.
    for own, other in zip(*extents, strict=True):
        assert (np.abs(own - other) <= 2.5).all()


def test_the_phantom_is_a_quarter_too_wide_without_regridding(scanner_data):
    def width(regrid):
        raw = recon.read(scanner_data / "siemens_epi.dat").raw
        # The whole oversampled readout, because the phantom would not fit into the image.
        raw = replace(raw, grid=replace(raw.grid, image_columns=raw.grid.columns))
        image = figures.root_sum_of_squares(
            recon.Corrections(regrid=regrid).applied_to(raw).frame(0)[0]
        )
        return figures.object_of(image).sum(axis=1).max()

    assert width(False) / width(True) == pytest.approx(1.25, abs=0.03)


@pytest.mark.parametrize(
    ("name", "ghost", "most"),
    [
        ("epi_32ch_navigators.mat", "auto", 0.056),
        ("epi_32ch_navigators.mat", "data", 0.056),
        ("siemens_epi.dat", "auto", 0.1),
        ("siemens_epi.dat", "data", 0.1),
        ("epi_8ch_10frames.npz", "auto", 0.056),
    ],
)
def test_ghost_ratios(scanner_data, name, ghost, most):
    corrections = recon.Corrections(ghost=ghost)
    scan = recon.read(scanner_data / name, corrections=corrections, **figures.FILES[name])
    image = figures.root_sum_of_squares(scan.frame(0)[0])
    assert figures.ghost_ratio(image, figures.object_of(image)) < most


def test_a_real_series_has_the_predicted_noise_beside_its_shots_fluctuations(scanner_data):
    name = "epi_8ch_10frames.npz"
    scan = recon.read(scanner_data / name, **figures.FILES[name])
    frames = scan.kspace().values.astype(complex)
    inside = figures.object_of(figures.root_sum_of_squares(frames.mean(axis=0)[0]))
    rest = frames - figures.shot_fluctuations(frames, scan.echo_train.shots)
    slope, _, ratio, _ = figures.AliasPairs(scan, 4, inside).compared(figures.about_mean(rest))
    assert (slope, ratio) == pytest.approx((1, 1), abs=0.1)
