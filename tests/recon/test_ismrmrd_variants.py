"""EPI, multiband and unusual storage in ISMRMRD, and fastMRI."""

import h5py
import numpy as np
import pytest

import recon
from ammust import InputError
from recon.data.acquisition import Ramp
from tests import mrd
from tests.support import assert_close, magnitude_error, small_head, to_kspace

IMAGE, MAPS = small_head()
KSPACE = to_kspace(MAPS * IMAGE)
HEADER = mrd.encoding((24, 32))
REVERSED, NAVIGATOR, DUMMY, CALIBRATION = 22, 24, 27, 20


@pytest.fixture
def read(tmp_path):
    def read(header, lines, **layout):
        path = mrd.write(tmp_path / "run.h5", header, lines)
        return recon.read(path, layout=recon.Layout(**layout))

    return read


def train(kspace, rows, flags=(), **idx):
    """Two navigators and the lines of one shot."""
    return [
        mrd.line(
            kspace[:, row, :: -1 if echo % 2 else 1],
            row,
            [*flags, *[REVERSED] * (echo % 2), *[NAVIGATOR] * (echo < 2)],
            idx=idx,
        )
        for echo, row in enumerate([16, 16, *rows])
    ]


def test_the_converters_epi_header_gives_the_matrix_after_regridding(read):
    times = {"rampUpTime": 100, "flatTopTime": 200, "rampDownTime": 100, "numSamples": 48}
    described = "".join(
        f"<userParameterLong><name>{name}</name><value>{value}</value></userParameterLong>"
        for name, value in times.items()
    )
    more = (
        f"<trajectoryDescription><identifier>ConventionalEPI</identifier>{described}"
        "<userParameterDouble><name>dwellTime</name><value>7.5</value></userParameterDouble>"
        "</trajectoryDescription>"
    )
    wide = np.pad(KSPACE, [(0, 0), (0, 0), (12, 12)])
    scan = read(mrd.encoding((24, 32), trajectory="epi", more=more), train(wide, range(32))).raw
    assert (scan.grid.columns, scan.grid.image_columns) == (48, 24)
    assert scan.geometry.voxel_size[0] == pytest.approx(200 / 24)
    assert scan.echo_train.ramp == Ramp(100, 200, 100, 20, 360)
    assert scan.echo_train.echo_spacing == 400e-6


@pytest.mark.parametrize("marks_segments", [True, False])
@pytest.mark.parametrize(
    ("shots", "sign"),
    [
        ([range(0, 32, 2), range(1, 32, 2)], 1),
        ([range(31, -1, -2), range(30, -1, -2)], -1),
        ([range(16, 32), range(15, -1, -1)], None),
    ],
    ids=["ascending", "descending", "centre out"],
)
def test_shots_navigators_and_dummy_scans(read, marks_segments, shots, sign):
    lines = train(9 * KSPACE, shots[0], [DUMMY])
    for frame in range(2):
        for shot, rows in enumerate(shots):
            lines += train(
                (frame + 1) * KSPACE, rows, repetition=frame, segment=shot * marks_segments
            )
    scan = read(HEADER, lines)
    found = scan.raw.echo_train
    for shot, rows in enumerate(shots):
        assert (found.shots[rows] == shot).all()
        assert found.echoes[rows].tolist() == list(range(16))
    assert (found.navigators.shots, scan.timing.phase_sign) == ((0, 0, 1, 1), sign)
    assert_close(found.navigators.load([1])[0, 0, :, 3], 2 * KSPACE[:, 16, ::-1], 1e-6)
    assert_close(scan.frame(1)[0], 2 * KSPACE, 1e-4)


def test_navigators_of_an_aborted_frame_stay_out_and_a_frame_without_takes_the_latest(read):
    lines = train(KSPACE, range(32)) + train(2 * KSPACE, range(32), repetition=1)[2:]
    scan = read(HEADER, lines + train(3 * KSPACE, range(9), repetition=2)).raw
    assert scan.frames == 2
    assert_close(scan.echo_train.navigators.load([0, 1])[:, 0, :, 0], [KSPACE[:, 16]] * 2, 1e-6)


def test_lines_that_are_marked_reversed_may_be_flipped_already(read):
    lines = [mrd.line(KSPACE[:, row], row, [REVERSED] * (row % 2)) for row in range(32)]
    expected = np.stack([line.data for line in train(KSPACE, range(32))[2:]], axis=1)
    np.testing.assert_array_equal(read(HEADER, lines, flipped=True).raw.frame(0)[0], expected)


def test_a_frame_that_lacks_many_lines_is_reported(read):
    counts = enumerate((32, 24, 32))
    lines = [
        line for n, rows in counts for line in mrd.lines(KSPACE, range(rows), idx={"repetition": n})
    ]
    assert "missing in 1 of the frames, first in frame 1" in read(HEADER, lines).warnings[0]


def test_multiband_by_the_schema_alone(read):
    more = (
        "<parallelImaging><multiband><spacing><dZ>20</dZ></spacing><deltaKz>0.025</deltaKz>"
        "<multiband_factor>2</multiband_factor></multiband></parallelImaging>"
    )
    lines = [
        line
        for counter, z in enumerate((10, 0))
        for line in mrd.lines(KSPACE, range(0, 32, 2), position=(0, 0, z), idx={"slice": counter})
    ]
    scan = read(mrd.encoding((24, 32), more=more), lines)
    assert (scan.multiband.groups, scan.multiband.shift) == (((0, 2), (1, 3)), 0.25)
    assert scan.geometry.affine[2, 2:].tolist() == [10, 0]


def test_a_simulated_multiband_epi_run_reads_back(tmp_path):
    settings = recon.Simulation(
        matrix=(16, 24), slices=6, multiband=3, slice_order="descending", orientation="oblique",
        coils=8, frames=2, acceleration=2, calibration_lines=16, epi=True, dummy_frames=1,
    )  # fmt: skip
    with np.load(recon.simulate(tmp_path / "run.h5", settings)) as truth:
        scan = recon.read(tmp_path / "run.h5")
        np.testing.assert_allclose(scan.geometry.affine, truth["affine"], atol=1e-3)
    assert scan.timing.slice_times == (0.5, 0.0) * 3
    assert (scan.frames, scan.raw.reference.slices, scan.warnings) == (2, 6, ())


def test_a_file_of_calibration_lines_is_one_frame(read):
    twice = [mrd.lines(n * KSPACE, range(8, 24), flags=[CALIBRATION]) for n in (1, 2)]
    scan = read(HEADER, twice[0] + twice[1])
    assert "only calibration lines" in scan.warnings[0]
    assert_close(scan.kspace().values[:, 0], [KSPACE[:, 8:24]], 1e-6)


@pytest.mark.parametrize(
    "storage",
    [{}, {"chunks": (5,)}, {"chunks": (5,), "compression": "gzip"}, {"userblock_size": 512}],
    ids=str,
)
def test_every_kind_of_storage_gives_the_samples_that_h5py_reads(tmp_path, storage):
    lines = [mrd.line(KSPACE[:, 0, :7], flags=[19]), *mrd.lines(KSPACE, range(31, -1, -1))]
    lines[5].resize(24, 4, 2)
    with h5py.File(mrd.write(tmp_path / "first.h5", HEADER, lines), "r") as first:
        records, xml = first["dataset/data"][:], first["dataset/xml"][0]
    own = {key: value for key, value in storage.items() if key != "userblock_size"}
    with h5py.File(tmp_path / "run.h5", "w", userblock_size=storage.get("userblock_size")) as file:
        file.create_dataset("dataset/data", data=records, **own)
        file["dataset/xml"] = xml
    scan = recon.read(tmp_path / "run.h5")
    expected = np.stack(records["data"][:0:-1]).view(np.complex64).reshape(32, 4, 24)
    np.testing.assert_array_equal(scan.frame(0)[0], expected.swapaxes(0, 1))
    assert scan.noise_samples.shape == (4, 7)


@pytest.mark.parametrize("coils", [True, False], ids=["multi-coil", "single coil"])
def test_fastmri_is_cropped_to_its_header(tmp_path, coils):
    images = np.pad((MAPS if coils else 1) * IMAGE, [(0, 0)] * coils + [(2, 2), (12, 12)])
    kspace = to_kspace(images)
    kspace[..., :2, :] = kspace[..., -2:, :] = 0
    path = mrd.write_fastmri(
        tmp_path / "knee.h5",
        mrd.encoding((48, 36), (24, 32), (240, 180), (120, 160)),
        np.stack([kspace, 2 * kspace]).swapaxes(-1, -2),
    )
    scan = recon.read(path)
    assert (scan.format, scan.geometry.voxel_size) == ("fastMRI", (5, 5, 3))
    assert scan.patterns[0].lines == tuple(range(2, 34))
    image = recon.SumOfSquares(noise="white").fit(scan).reconstruct(scan).values[0, 1]
    assert magnitude_error(image, 2 * IMAGE) < 0.08
    with pytest.raises(InputError, match="describes itself"):
        recon.read(path, axes="slice,coil,x,y")


def test_undersampled_fastmri_calibrates_from_its_central_lines(tmp_path):
    held = np.isin(np.arange(32), [*range(0, 32, 2), *range(8, 24)])
    kspace = to_kspace(np.pad(MAPS * IMAGE, [(0, 0), (0, 0), (12, 12)])) * held[:, None]
    header = mrd.encoding((48, 32), (24, 32), (240, 160), (120, 160))
    scan = recon.read(mrd.write_fastmri(tmp_path / "knee.h5", header, kspace[None].swapaxes(2, 3)))
    image = recon.Sense(noise="white").fit(scan).reconstruct(scan).values[0, 0]
    assert scan.acceleration == 2
    assert magnitude_error(image, IMAGE) < 0.03
