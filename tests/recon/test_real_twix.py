"""A product EPI scan and a gradient echo of the same phantom, and real EPI as bare arrays."""

import nibabel as nib
import numpy as np
import pytest
import twixtools
from scipy import ndimage

import recon
from analysis.sources.raw.sidecars import acquisition_fields
from recon.data.acquisition import Ramp
from tests.support import to_images


def phantom(scan):
    """The RAS positions of the voxels inside it."""
    image = np.linalg.norm(to_images(scan.frame(0)[0]), axis=0)
    margin = (image.shape[1] - scan.grid.image_columns) // 2
    image = ndimage.gaussian_filter(image[:, margin : image.shape[1] - margin], len(image) / 160)
    inside = ndimage.binary_fill_holes(image > 0.5 * np.percentile(image, 90))
    rows, columns = np.nonzero(ndimage.binary_opening(inside))
    return nib.affines.apply_affine(scan.geometry.affine, np.c_[columns, rows, 0 * rows])


def test_the_phantom_has_one_place_and_size_with_its_air_on_top(scanner_data):
    epi, gre = (phantom(recon.read(scanner_data / f"siemens_{n}.dat")) for n in ("epi", "gre"))
    # Within an EPI voxel.
    np.testing.assert_allclose(epi.mean(axis=0), gre.mean(axis=0), atol=2.5)
    np.testing.assert_allclose(epi.std(axis=0)[:2], gre.std(axis=0)[:2], rtol=0.03)
    # Air flattens the cylinder's top, which is anterior for a scan lying on its back.
    heights, widths = gre[:, 1], gre[:, 0]
    top, bottom = heights > heights.max() - 5, heights < heights.min() + 5
    assert np.ptp(widths[top]) > 1.4 * np.ptp(widths[bottom])


def test_geometry_and_timing_are_those_of_the_protocol_as_twixtools_reads_it(scanner_data):
    theirs = twixtools.read_twix(str(scanner_data / "siemens_epi.dat"), verbose=False)[-1]
    scan, geometry = recon.read(scanner_data / "siemens_epi.dat"), theirs["geometry"][0]
    in_lps = np.diag([-1, -1, 1, 1]) @ scan.geometry.affine
    np.testing.assert_allclose(
        in_lps[:3, [1, 0, 2]] / [2.5, 2.5, 4], geometry.prs_to_pcs(), atol=1e-5
    )
    np.testing.assert_allclose((in_lps @ [40, 40, 0, 1])[:3], geometry.offset, atol=1e-3)
    fields, per_voxel = (
        acquisition_fields(scan),
        theirs["hdr"]["Meas"]["BandwidthPerPixelPhaseEncode"],
    )
    assert fields["EffectiveEchoSpacing"] == pytest.approx(1 / (80 * per_voxel), rel=1e-4)
    # From front to back, with rows that run towards the front.
    assert (fields["PhaseEncodingDirection"], in_lps[1, 1] < 0) == ("j-", True)


def test_real_epi_arrays_open_with_their_axes_alone(scanner_data):
    scan = recon.read(scanner_data / "epi_32ch_navigators.mat", axes="x,coil,y,polarity").raw
    assert scan.patterns[0].reversed_lines == tuple(range(1, 72, 2))
    assert scan.echo_train.ramp == Ramp(110, 280, 110, 32, pytest.approx(435.2))
    assert scan.echo_train.navigators.is_reversed == (True, False, True)
    as_sampled = recon.Corrections(ghost="none")
    path = scanner_data / "epi_8ch_10frames.npz"
    scan = recon.read(path, axes="time,coil,y,x", corrections=as_sampled).raw
    assert scan.echo_train.shots[:6].tolist() == [0, 1, 2, 3, 0, 1]
    with np.load(path) as stored:
        np.testing.assert_array_equal(scan.frame(3)[0, :, 4], stored["kspace"][3, :, 4, ::-1])
