"""ISMRMRD as converters write it, and files that need a converter."""

import ismrmrd
import numpy as np
import pytest
from ismrmrd.serialization import ProtocolSerializer

import recon
from ammust import InputError
from tests import mrd
from tests.support import magnitude_error, random_complex, small_head, to_kspace

IMAGE, MAPS = small_head(32, 32, 6)
KSPACE = to_kspace(MAPS * IMAGE) + 1e-3 * random_complex(np.random.default_rng(0), 6, 32, 32)
SIEMENS = "<{0}><systemVendor>Siemens</systemVendor></{0}>".format("acquisitionSystemInformation")


def read(path, header, lines):
    return recon.read(mrd.write(path / "run.h5", header, lines))


def image_of(scan, method=recon.Sense):
    return np.abs(method().fit(scan).reconstruct(scan).values[0, 0])


def test_a_stream_holds_what_the_hdf5_form_does(tmp_path):
    recon.simulate(tmp_path / "run.h5", recon.Simulation(matrix=(24, 24), frames=3, epi=True))
    with (
        ismrmrd.File(str(tmp_path / "run.h5"), "r") as file,
        (tmp_path / "run.mrd").open("wb") as out,
    ):
        writer = ProtocolSerializer(out)
        writer.serialize(file["dataset"].header)
        writer.serialize(ismrmrd.Waveform.from_array(np.ones((2, 5), np.uint32)))
        for each in file["dataset"].acquisitions[:]:
            writer.serialize(each)
        writer.close()
    stream, plain = (recon.read(tmp_path / name) for name in ("run.mrd", "run.h5"))
    assert stream.kspace().equals(plain.kspace()) and not stream.warnings
    np.testing.assert_array_equal(stream.geometry.affine, plain.geometry.affine)


@pytest.mark.parametrize("own_counter", [True, False])
def test_the_echo_corrects_the_centre_of_partial_fourier(tmp_path, own_counter):
    lines = mrd.lines(KSPACE[:, 8:])
    for each in lines:
        each.idx.user[5] = 8 * own_counter
    scan = read(tmp_path, SIEMENS + mrd.encoding((32, 32), centre=16), lines)
    assert scan.patterns[0].lines == tuple(range(8, 32))
    assert any("echo peaks" in each for each in scan.assumptions)


@pytest.mark.parametrize("stated", [23, 8, 16])
def test_a_reversed_asymmetric_echo_is_centred(tmp_path, stated):
    backwards = KSPACE[..., :7:-1]
    scan = read(
        tmp_path, mrd.encoding((32, 32)), mrd.lines(backwards, flags=[22], center_sample=stated)
    )
    assert scan.raw.grid.first_sample == 8


def test_a_few_more_lines_than_the_matrix_keep_the_field_of_view(tmp_path):
    scan = read(tmp_path, mrd.encoding((32, 29), centre=16), mrd.lines(KSPACE))
    assert scan.geometry.voxel_size[1] * 32 == pytest.approx(200)
    assert magnitude_error(image_of(scan), IMAGE) < 0.02


@pytest.mark.parametrize("label", ["other", "cartesian"])
def test_the_stored_trajectory_decides_what_is_cartesian(tmp_path, label):
    def with_places(places):
        lines = mrd.lines(KSPACE)
        for each, own in zip(lines, places, strict=True):
            data = each.data.copy()
            each.resize(32, 6, 2)
            each.data[:], each.traj[:] = data, own
        return read(tmp_path, mrd.encoding((32, 32), trajectory=label), lines)

    k, angles = np.linspace(-0.5, 0.5, 32, endpoint=False), np.linspace(0, 3, 32)[:, None]
    assert magnitude_error(image_of(with_places(np.dstack(np.meshgrid(k, k)))), IMAGE) < 0.02
    with pytest.raises(InputError, match="non-Cartesian"):
        with_places(np.dstack([k * np.cos(angles), k * np.sin(angles)]))


def test_flag_29_marks_imaging_lines_or_a_scan_of_its_own(tmp_path):
    header = mrd.encoding((32, 32))
    own_scan = mrd.lines(5 * KSPACE, range(12, 20), flags=[29]) + mrd.lines(KSPACE, range(0, 32, 2))
    assert read(tmp_path, header, own_scan).acceleration == 2
    some = [mrd.line(KSPACE[:, row], row, [29] * (12 < row < 20)) for row in range(32)]
    scan = read(tmp_path, header, some)
    assert "flag 29" in scan.warnings[0] and len(scan.patterns[0].lines) == 32


def test_fold_over_is_named_and_its_remedy_works():
    image, maps = small_head(64, 32, 12)
    coils = maps * image * np.random.default_rng(0).uniform(0.4, 1.6, image.shape)
    folded = coils[:, 14:50] + np.concatenate(
        [coils[:, 50:], np.zeros((12, 8, 32)), coils[:, :14]], 1
    )
    kspace = to_kspace(folded) + 1e-3 * random_complex(np.random.default_rng(1), *folded.shape)
    scan = recon.read(kspace, axes="coil,y,x", domain="kspace", accelerate=2)
    for method, is_warned in (recon.Sense, True), (recon.Grappa, False):
        model = method().fit(scan)
        found = np.abs(model.reconstruct(scan).values[0, 0])
        assert any("fold-over" in each for each in model.warnings) == is_warned
    assert magnitude_error(found, np.linalg.norm(folded, axis=0)) < 0.05


@pytest.mark.parametrize(
    ("name", "content", "named"),
    [
        ("P00512.7", b"\1" * 600, "ge_to_ismrmrd"),
        ("renamed", bytes(110) + b"GE_MED_NMR", "ge_to_ismrmrd"),
        ("run.lab", b"\7" * 600, "philips_to_ismrmrd"),
        ("run.PAR", b"# text", "dcm2niix"),
        ("rawdata.job0", b"\7" * 600, "Bruker"),
        ("1.2.840", bytes(128) + b"DICM", "dcm2niix"),
    ],
)
def test_a_vendors_file_is_named_with_its_converter(tmp_path, name, content, named):
    (tmp_path / name).write_bytes(content)
    for path in tmp_path / name, tmp_path:
        with pytest.raises(InputError, match=named):
            recon.read(path)
