"""Three spots of different brightness, encoded from their places in the scanner and found again."""

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import recon
from tests import mrd, twix
from tests.support import to_images

CENTRE, SPACING, FOV = np.array([10.0, -20, 30]), 5.0, (160, 200)
# Read and phase directions, in LPS.
PLANES = {
    "axial": ([-1, 0, 0], [0, 1, 0]),
    "coronal": ([0, 0, 1], [1, 0, 0]),
    "sagittal": ([0, 0, -1], [0, 1, 0]),
    "oblique": Rotation.from_euler("xyz", [20, -35, 70], degrees=True).as_matrix()[:2],
}
# Millimetres along the plane's two directions, and the slice; the brightest first.
SPOTS = [(30, -50, 1), (-40, 20, 1), (10, 60, 3)]
ORDER = (1, 3, 0, 2)


def acquire(path, plane, turns):
    """Interleaved EPI, whose phase encoding is turned in its plane by quarter turns."""
    first, second = np.array(plane, float)
    normal = np.cross(second, first)
    points = [CENTRE + a * first + b * second + n * SPACING * normal for a, b, n in SPOTS]
    read, phase = Rotation.from_rotvec(turns * np.pi / 2 * normal).apply([first, second])
    ky, kx = np.meshgrid(np.arange(20) - 10, np.arange(32) - 16, indexing="ij")
    k = kx[..., None] * read / (2 * FOV[0]) + ky[..., None] * phase / FOV[1]
    # Siemens signals turn the other way.
    sign, lines = 1 if path.suffix == ".dat" else -1, []
    for counter, place in enumerate(ORDER):
        position, signal = CENTRE + place * SPACING * normal, np.zeros((1, 20, 32), complex)
        for rank, point in enumerate(points):
            if SPOTS[rank][2] == place:
                signal += (3 - rank) * np.exp(sign * 2j * np.pi * k @ (point - position))
        pose = {"position": position, "directions": (read, phase, normal)}
        lines += twix.navigators(signal, counters={"slice": counter}, **pose)
        lines += twix.lines(signal, epi=True, counters={"slice": counter}, **pose)
    if path.suffix == ".dat":
        twix.write(path, (twix.protocol((16, 20), FOV, 4), lines))
    else:
        header = mrd.encoding((32, 20), (16, 20), (2 * FOV[0], FOV[1]), FOV, trajectory="epi")
        mrd.write(path, header, [as_acquisition(each) for each in lines])
    return np.array(points) * [-1, -1, 1], phase * [-1, -1, 1]


def as_acquisition(line):
    flags = [22] * ("reversed" in line.flags) + [24] * ("navigator" in line.flags)
    own = line.counters
    return mrd.line(
        line.data, own["line"], flags, line.directions, line.position, {"slice": own["slice"]}
    )


def brightest(volume, affine):
    voxels = np.unravel_index(np.argsort(-volume.ravel())[:3], volume.shape)
    return nib.affines.apply_affine(affine, np.transpose(voxels))


@pytest.mark.parametrize(
    ("name", "turns"),
    [("run.dat", 0), ("run.dat", 1), ("run.dat", 2), ("run.h5", 0), ("run.h5", 2)],
)
@pytest.mark.parametrize("plane", PLANES)
def test_spots_land_at_their_places(tmp_path, plane, name, turns):
    points, blips = acquire(tmp_path / name, PLANES[plane], turns)
    scan = recon.read(tmp_path / name, corrections=recon.Corrections(ghost="none"))
    affine = scan.geometry.affine
    volume = np.abs(to_images(scan.frame(0)[:, 0])).T
    np.testing.assert_allclose(brightest(volume, affine), points, atol=1e-3)
    np.testing.assert_allclose(scan.timing.phase_sign * affine[:3, 1] / 10, blips, atol=1e-6)


def test_spots_keep_their_places_in_the_written_image(tmp_path, cli):
    points, _ = acquire(tmp_path / "run.dat", PLANES["oblique"], 2)
    options = ("--method", "sos", "--noise", "white", "--ghost", "none")
    cli("recon", tmp_path / "run.dat", "-o", tmp_path, *options)
    image = nib.load(tmp_path / "run_part-mag_bold.nii.gz")
    np.testing.assert_allclose(
        brightest(image.get_fdata()[..., 0], image.affine), points, atol=1e-3
    )
