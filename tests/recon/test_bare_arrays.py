import h5py
import numpy as np
import pytest
import xarray as xr
from scipy import io

import recon
from ammust import InputError
from tests.support import assert_close, magnitude_error, small_head, to_kspace

IMAGE, MAPS = small_head()
KSPACE = to_kspace(MAPS * IMAGE)
SERIES = KSPACE * np.arange(1, 7).reshape(3, 2, 1, 1, 1)


def save(path, array):
    if path.suffix == ".cfl":
        path.with_suffix(".hdr").write_text(
            "# Dimensions\n" + " ".join(map(str, array.shape)) + "\n"
        )
        path.write_bytes(array.astype(np.complex64).tobytes("F"))
    elif path.name.endswith("73.mat"):
        with h5py.File(path, "w", userblock_size=512) as file:
            parts = np.ascontiguousarray(array.T).view([("real", float), ("imag", float)])
            file["raw"] = parts
            file["raw"].attrs["MATLAB_class"] = np.bytes_("double")
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file")
    elif path.suffix == ".mat":
        io.savemat(
            path,
            {"scan": {"raw": array}}
            if "struct" in path.name
            else {"raw": array, "te": 3.0, "note": "text"},
        )
    elif path.suffix == ".npz":
        np.savez_compressed(path, raw=array, te=np.arange(3))
    else:
        np.save(path, np.asfortranarray(array).astype(">c16") if "odd" in path.name else array)
    return path


FILES = ["a.npy", "odd.npy", "a.npz", "a.mat", "struct.mat", "a73.mat", "a.cfl"]


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_same_scan(tmp_path, name):
    stored = SERIES.transpose(4, 3, 2, 0, 1)[:, :, np.newaxis]
    scan = recon.read(save(tmp_path / name, stored), axes="x,y,coil,time,slice")
    assert_close(scan.kspace().values, SERIES, 1e-6)
    assert_close(scan.kspace(1).values, SERIES[1], 1e-6)


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("share", [0.001, 0.3, 0.9])
def test_truncated_files_are_refused(tmp_path, name, share):
    path = save(tmp_path / name, KSPACE)
    path.write_bytes(path.read_bytes()[: 1 + int(share * path.stat().st_size)])
    with pytest.raises(InputError, match="truncated|not in a known format"):
        recon.read(path, axes="coil,y,x")


@pytest.mark.parametrize("shape", [(24, 32, 1, 4), (1, 24, 32, 4, 1)])
@pytest.mark.parametrize("name", ["a.cfl", "a.hdr", "a"])
def test_bart_files_name_their_own_axes(tmp_path, shape, name):
    save(tmp_path / "a.cfl", KSPACE.T.reshape(shape))
    assert_close(recon.read(tmp_path / name).kspace(0)[0].values, KSPACE, 1e-6)


@pytest.mark.parametrize(
    "axes",
    ["coil,y,x", " Coil, Y, X ", "coil,slice,y,x", "coil,slice,y,x,time", ["coil", "ky", "kx"]],
)
def test_axes_of_length_one_may_be_named_or_not(axes):
    assert_close(recon.read(KSPACE[:, np.newaxis], axes=axes).kspace(0)[0].values, KSPACE, 1e-6)


def test_named_arrays_and_coil_images():
    named = xr.DataArray(MAPS * IMAGE, dims=("coil", "y", "x")).T
    assert_close(recon.read(named, domain="image").kspace(0)[0].values, KSPACE, 1e-6)


def test_zeros_tell_the_sampling_and_the_calibration_lines():
    rows = np.arange(32)
    held = (rows % 2 == 1) | (abs(rows - 16) < 8)
    scan = recon.read(KSPACE * held[:, None] * (np.arange(24) > 1), axes="coil,y,x")
    assert scan.patterns[0].lines == tuple(range(1, 32, 2))
    assert (scan.calibration_lines, scan.grid.first_sample) == (tuple(range(9, 24)), 2)
    assert magnitude_error(recon.Sense().fit(scan).reconstruct(scan).values[0, 0], IMAGE) < 0.06


def test_undersampling_keeps_the_calibration_lines_out_of_the_frames():
    scan = recon.read(KSPACE, axes="coil,y,x", accelerate=3, calibration_lines=12)
    assert scan.patterns[0].lines == tuple(range(1, 32, 3))
    assert_close(scan.calibration.kspace[0], KSPACE[:, 10:22], 1e-6)


def test_uncentred_kspace_gets_a_warning():
    assert "fftshift" in recon.read(np.fft.ifftshift(KSPACE, (1, 2)), axes="coil,y,x").warnings[0]


BIG_IMAGE, BIG_MAPS = small_head(64, 64)
SPOKES = np.repeat(to_kspace(BIG_MAPS * BIG_IMAGE)[:, 32:33], 40, axis=1)


@pytest.mark.parametrize(
    ("array", "options", "message"),
    [
        (KSPACE, {"axes": None}, "ambiguous.*`axes=coil,y,x`"),
        (KSPACE.T, {"axes": None}, "ambiguous.*`axes=x,y,coil`"),
        (KSPACE, {"axes": "y,x"}, "gives 2 names"),
        (KSPACE, {"axes": "coil,y,y"}, "repeated"),
        (KSPACE, {"axes": "coil,time,x"}, "both x and y"),
        (KSPACE, {"axes": "z,y,x"}, "3D"),
        (KSPACE, {"domain": "both"}, "kspace or image"),
        (KSPACE, {"accelerate": 5}, "between 1 and 4"),
        (KSPACE, {"accelerate": 0}, "between 1 and 4"),
        (KSPACE, {"tr": -1}, "above 0"),
        (KSPACE, {"voxel_size": (1, -1, 1)}, "above 0"),
        (KSPACE * (np.arange(32) % 2)[:, None], {"accelerate": 2}, "already accelerated"),
        (KSPACE * (np.arange(24) % 2), {}, "swap x and y"),
        (KSPACE.real, {}, "real numbers"),
        (KSPACE * 0, {}, "only zeros"),
        (np.where(np.arange(24) == 3, np.nan, KSPACE), {}, "NaN"),
        (BIG_MAPS * BIG_IMAGE, {}, "`domain=image`"),
        (SPOKES, {}, "non-Cartesian"),
        (np.broadcast_to(1j, (4, 5000, 5000)), {}, "The limit is"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_arrays_are_explained(array, options, message):
    with pytest.raises(InputError, match=message):
        recon.read(array, **{"axes": "coil,y,x"} | options)


def test_several_arrays_need_a_choice(tmp_path):
    np.savez(tmp_path / "a.npz", first=KSPACE, second=2 * KSPACE)
    with pytest.raises(InputError, match=r"first \(4, 32, 24\).*`variable"):
        recon.read(tmp_path / "a.npz", axes="coil,y,x")
    scan = recon.read(tmp_path / "a.npz", axes="coil,y,x", variable="second")
    assert_close(scan.kspace(0)[0].values, 2 * KSPACE, 1e-6)


def test_a_bart_volume_is_refused_as_3d(tmp_path):
    with pytest.raises(InputError, match="3D"):
        recon.read(save(tmp_path / "a.cfl", np.ones((8, 8, 8, 2))))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_bart_header_saved_on_windows(tmp_path, encoding):
    save(tmp_path / "a.cfl", KSPACE.T[:, :, np.newaxis])
    (tmp_path / "a.hdr").write_text("# Dimensions \r\n24 32 1 4\r\n# Command\r\n", encoding)
    assert recon.read(tmp_path / "a.cfl").image_space.shape == (1, 32, 24)
