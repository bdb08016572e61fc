import subprocess

import h5py
import ismrmrd
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import recon
from ammust import InputError
from tests import mrd
from tests.support import (
    assert_close,
    magnitude_error,
    random_complex,
    small_head,
    to_images,
    to_kspace,
)

IMAGE, MAPS = small_head()
KSPACE = to_kspace(MAPS * IMAGE)
HEADER = mrd.encoding((24, 32))
SIEMENS = (
    "<acquisitionSystemInformation><systemVendor>Siemens Healthineers</systemVendor>"
    "</acquisitionSystemInformation>"
)


@pytest.fixture
def read(tmp_path):
    return lambda header, lines: recon.read(mrd.write(tmp_path / "run.h5", header, lines))


def reconstruct(scan, **settings):
    return recon.Sense(noise="white", **settings).fit(scan).reconstruct(scan).values


def test_oversampling_discards_and_partial_fourier_on_both_axes(read):
    wide = to_kspace(np.pad(MAPS * IMAGE, [(0, 0), (0, 0), (12, 12)]))
    wide[:, :6] = wide[:, :, :10] = 0
    padded = np.pad(wide[:, 6:, 10:], [(0, 0), (0, 0), (3, 2)], constant_values=99)
    header = mrd.encoding((48, 32), (24, 32), (400, 200), (200, 200), centre=10)
    scan = read(header, mrd.lines(padded, center_sample=17, discard_pre=3, discard_post=2))
    expected = (MAPS.conj() * to_images(wide)[..., 12:36]).sum(axis=0)
    assert_close(reconstruct(scan, sensitivities=MAPS)[0, 0], expected, 1e-5)


def test_phase_oversampling_is_cropped_and_a_finer_image_is_zero_filled(read):
    scan = read(mrd.encoding((24, 32), (48, 24), (200, 200), (200, 150)), mrd.lines(KSPACE))
    assert scan.image_space.shape == (1, 24, 48)
    assert scan.geometry.voxel_size == (200 / 48, 6.25, 3)
    assert magnitude_error(reconstruct(scan)[0, 0, :, ::2] * np.sqrt(2), IMAGE[4:28]) < 0.01


@pytest.mark.parametrize(
    "mode", ["embedded", "unmarked", "half marked", "separate", "own encoding", "from zero"]
)
def test_calibration_lines_calibrate_and_stay_out_of_the_frame(read, mode):
    regular, central, header = range(1, 32, 2), range(8, 24), HEADER
    extra = [row for row in central if row not in regular]
    lines = mrd.lines(KSPACE, regular)
    if mode == "embedded":
        lines = [mrd.line(KSPACE[:, row], row, [21] * (row in central)) for row in regular]
    if mode in ("embedded", "half marked", "unmarked"):
        lines += mrd.lines(KSPACE, extra, flags=[] if mode == "unmarked" else [20])
    elif mode == "separate":
        lines += mrd.lines(0.3j * KSPACE, central, flags=[20])
    elif mode == "own encoding":
        header += mrd.encoding((20, 16))
        lines += mrd.lines(KSPACE[:, 8:24, 2:22], flags=[20], encoding_space_ref=1)
    else:
        lines += mrd.lines(KSPACE[:, 8:24], flags=[20])
    scan = read(header, lines)
    assert scan.patterns[0].lines == tuple(regular)
    assert set(central) <= set(scan.calibration.lines)
    assert magnitude_error(reconstruct(scan)[0, 0], IMAGE) < 0.03


def test_offsets_may_change_and_other_acquisitions_are_ignored(read):
    lines = mrd.lines(5 * KSPACE, flags=[27]) + mrd.lines(KSPACE, [16, 16], flags=[24])
    for frame in range(4):
        lines += mrd.lines(KSPACE, range(frame % 2, 32, 2), idx={"repetition": frame + 5})
    scan = read(HEADER + "<sequenceParameters><TR>1500</TR></sequenceParameters>", lines)
    assert (scan.frames, scan.repetition_time) == (4, 1.5)
    assert_close(reconstruct(scan, sensitivities=MAPS), np.tile(IMAGE, (4, 1, 1, 1)), 1e-5)
    assert magnitude_error(reconstruct(scan)[3, 0], IMAGE) < 0.01


def test_siemens_time_stamps_give_the_time_between_frames(read):
    header = HEADER + SIEMENS + "<sequenceParameters><TR>8</TR></sequenceParameters>"
    frames = [
        mrd.lines(KSPACE, idx={"repetition": n}, acquisition_time_stamp=800 * n) for n in range(3)
    ]
    assert read(header, [line for frame in frames for line in frame]).repetition_time == 2.0


def test_an_incomplete_last_frame_is_left_out(read):
    scan = read(HEADER, mrd.lines(KSPACE) + mrd.lines(KSPACE, range(20), idx={"repetition": 1}))
    assert scan.frames == 1
    assert "incomplete" in scan.warnings[0]


def test_noise_scan_is_scaled_by_dwell_time_and_bandwidth(read):
    noise = random_complex(np.random.default_rng(0), 4, 500)
    system = (
        "<acquisitionSystemInformation><relativeReceiverNoiseBandwidth>0.8"
        "</relativeReceiverNoiseBandwidth></acquisitionSystemInformation>"
    )
    scan = read(
        HEADER + system, [mrd.line(noise, flags=[19], sample_time_us=20.0), *mrd.lines(KSPACE)]
    )
    assert_close(recon.estimate_noise(scan).covariance.matrix, np.cov(noise) * 4 / 0.8, 1e-6)


def test_noise_may_come_from_another_file(read, tmp_path):
    noise = random_complex(np.random.default_rng(0), 4, 500)
    other = mrd.write(
        tmp_path / "noise.h5", HEADER, [mrd.line(noise, flags=[19], sample_time_us=10.0)]
    )
    estimate = recon.estimate_noise(read(HEADER, mrd.lines(KSPACE)), other)
    assert_close(estimate.covariance.matrix, 2 * np.cov(noise), 1e-6)
    with pytest.raises(InputError, match="only noise"):
        recon.read(other)


@pytest.mark.parametrize("handedness", [1, -1])
@pytest.mark.parametrize(("system", "sign"), [("", -1), (SIEMENS, 1)], ids=["plain", "siemens"])
def test_a_point_lands_at_its_place_in_interleaved_oblique_slices(read, handedness, system, sign):
    directions = Rotation.from_euler("xyz", [20, -35, 70], degrees=True).as_matrix() * [
        [handedness],
        [1],
        [1],
    ]
    centre, spacing = np.array([10.0, -20, 30]), 4.0
    offset = np.array([3 * 200 / 24, -5 * 200 / 32])
    point = centre + offset @ directions[:2] + spacing * directions[2]
    ky, kx = np.meshgrid(np.arange(32) - 16, np.arange(24) - 12, indexing="ij")
    signal = np.exp(sign * 2j * np.pi * (kx * offset[0] + ky * offset[1]) / 200)[np.newaxis]
    lines = []
    for counter, place in enumerate([0, 2, 1, 3]):
        position = centre + place * spacing * directions[2]
        lines += mrd.lines(
            signal * (1 if place == 1 else 0.01),
            directions=directions,
            position=position,
            idx={"slice": counter},
        )
    scan = read(HEADER + system, lines)
    volume = np.abs(reconstruct(scan, sensitivities=np.ones((4, 1, 32, 24))))[0].T
    voxel = np.unravel_index(volume.argmax(), volume.shape)
    np.testing.assert_allclose(
        scan.geometry.affine @ [*voxel, 1], [*(point * [-1, -1, 1]), 1], atol=1e-3
    )


def test_unknown_or_uneven_geometry_is_not_invented(read):
    assert read(HEADER, mrd.lines(KSPACE, directions=np.zeros((3, 3)))).geometry.affine is None
    stack = [
        mrd.lines(KSPACE, position=(0, 0, z), idx={"slice": n}) for n, z in enumerate((0, 3, 10))
    ]
    scan = read(HEADER, [line for each in stack for line in each])
    assert scan.geometry.affine is None
    assert "not evenly stacked" in scan.warnings[0]


@pytest.mark.parametrize(
    ("header", "lines", "message"),
    [
        (mrd.encoding((24, 32), trajectory="radial"), mrd.lines(KSPACE), r"non-Cartesian .*radial"),
        (mrd.encoding((24, 32), z=8), mrd.lines(KSPACE), "3D"),
        (HEADER, mrd.lines(KSPACE) + mrd.lines(KSPACE, idx={"kspace_encode_step_2": 1}), "3D"),
        (HEADER, mrd.lines(KSPACE) + mrd.lines(KSPACE, idx={"contrast": 1}), "2 echoes .* `echo"),
        (HEADER, mrd.lines(KSPACE) + mrd.lines(KSPACE, idx={"average": 1}), "several averages"),
        (HEADER, mrd.lines(KSPACE) * 2, "more than once"),
        (
            HEADER,
            mrd.lines(KSPACE) + mrd.lines(KSPACE, range(20), idx={"slice": 1}),
            "different lines",
        ),
        (mrd.encoding((24, 16)), mrd.lines(KSPACE), "span 32 rows"),
        (mrd.encoding((12, 32)), mrd.lines(KSPACE), "24 samples"),
        (mrd.encoding((24, 2000)), mrd.lines(KSPACE), "claims a matrix"),
        (mrd.encoding((60000, 60000)), mrd.lines(KSPACE), "The limit is"),
        (HEADER, mrd.lines(KSPACE, encoding_space_ref=3), "lacks encoding 3"),
        (HEADER + "<broken>", mrd.lines(KSPACE), "XML header"),
        (HEADER, mrd.lines(KSPACE * np.nan), "NaN"),
        (
            HEADER,
            [mrd.line(KSPACE[:, 0] * np.nan, flags=[19]), *mrd.lines(KSPACE)],
            "NaN .* noise scan",
        ),
        (
            HEADER,
            mrd.lines(KSPACE, range(0, 32, 2)) + mrd.lines(KSPACE, range(14, 18), flags=[20]),
            "4 adjacent",
        ),
        (HEADER, mrd.lines(KSPACE, range(0, 32, 5)), "more than its 4 coils"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_what_cannot_be_reconstructed_is_refused_by_name(read, header, lines, message):
    with pytest.raises(InputError, match=message):
        reconstruct(read(header, lines))


@pytest.mark.parametrize(("field", "value"), [("active_channels", 5), ("number_of_samples", 60000)])
def test_headers_that_claim_more_than_the_lines_hold(tmp_path, field, value):
    path = mrd.write(tmp_path / "run.h5", HEADER, mrd.lines(KSPACE))
    with h5py.File(path, "r+") as file:
        records = file["dataset/data"][:]
        records["head"][field] = value
        file["dataset/data"][:] = records
    with pytest.raises(InputError, match="claim"):
        reconstruct(recon.read(path))


def test_our_simulation_reads_back_through_the_formats_own_package(tmp_path):
    recon.simulate(tmp_path / "run.h5", recon.Simulation(matrix=(16, 24), coils=4, frames=2))
    with ismrmrd.Dataset(str(tmp_path / "run.h5"), create_if_needed=False) as dataset:
        header = ismrmrd.xsd.CreateFromDocument(dataset.read_xml_header())
        last = dataset.read_acquisition(dataset.number_of_acquisitions() - 1)
    assert header.encoding[0].encodedSpace.matrixSize.y == 24
    np.testing.assert_array_equal(last.data, recon.read(tmp_path / "run.h5").kspace(1)[0, :, -1])


@pytest.mark.parametrize("options", ["", "-a 2 -w 24 -C", "-a 3 -r 2 -C", "-a 4 -w 20 -O 2 -k"])
def test_files_from_the_reference_generator(tmp_path, peer, options):
    path, program = tmp_path / "phantom.h5", peer("ismrmrd_generate_cartesian_shepp_logan")
    command = [program, "-m", "64", "-n", "0.001", "-o", path, *options.split()]
    subprocess.run(command, check=True, capture_output=True)
    with h5py.File(path, "r") as file:
        phantom, maps = (file["dataset"][name][0].view(np.complex64) for name in ("phantom", "csm"))
    scan = recon.read(path)
    model = recon.Sense().fit(scan)
    truth = np.abs(phantom) * np.linalg.norm(maps, axis=0)
    assert magnitude_error(model.reconstruct(scan).values[-1, 0], truth) < 0.06
    assert np.diag(model.noise.covariance.matrix).real.mean() == pytest.approx(2e-6, rel=0.15)
