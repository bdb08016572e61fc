"""`to_nifti`, read back by nibabel."""

import nibabel as nib
import numpy as np
import pytest
import xarray as xr

import ammust as am
import analysis
import recon
from ammust.space import voxel_indices
from tests.support import assert_close, random_complex

AFFINE = np.array([[0, -2, 0, 10], [3, 0, 0, -5], [0, 0, 4, 1], [0, 0, 0, 1]])
VALUES = np.random.default_rng(0).random((2, 3, 4, 5))


def read(path):
    return nib.load(path).get_fdata().T


@pytest.mark.slow
def test_a_chain_s_map_lies_where_the_audit_s_does(tmp_path, no_pictures):
    settings = recon.Simulation(frames=4, matrix=24, slices=2, coils=4, acceleration=2)
    recon.simulate(tmp_path / "run.h5", settings)
    scan = recon.read(tmp_path / "run.h5")
    model = recon.Sense().fit(scan)
    audit = analysis.audit(scan, model)
    audit.save(tmp_path / "audit")
    [saved] = (tmp_path / "audit").glob("*gfactor*.nii.gz")
    own = am.gfactor(model.operator, model.noise.covariance)
    likes = [(own, scan), (own, saved), (own, audit.mean), (audit.gfactor, None)]
    for number, (result, like) in enumerate(likes):
        [path] = analysis.to_nifti(result, tmp_path / f"g{number}", like)
        assert_close(nib.load(path).affine, nib.load(saved).affine, 1e-6)
        assert_close(read(path), read(saved), 1e-5)
    assert len(analysis.to_nifti(audit.seed().induced, tmp_path / "seed.nii.gz")) == 6
    seed = audit.seed()
    for number, whole in enumerate([audit.thermal_std, seed.induced["mag"], seed.observed["mag"]]):
        path = analysis.to_nifti(whole[1, 5:], tmp_path / f"part{number}")[0]
        assert_close(nib.load(path).affine[:, 3], nib.load(saved).affine @ [0, 5, 1, 1], 1e-6)
    with pytest.raises(am.InputError, match=r"\(24, 24, 1\) voxels"):
        analysis.to_nifti(own[0], tmp_path / "other", scan)


@pytest.mark.parametrize("name", ["series.nii", "series.nii.gz"])
def test_dimensions_go_by_name(tmp_path, name):
    series = xr.DataArray(VALUES, {"time": [0, 1.5]}, ("time", "z", "y", "x"))
    [path] = analysis.to_nifti(series.transpose("y", "time", "x", "z"), tmp_path / name, AFFINE)
    assert path.name == name
    assert_close(read(path), VALUES, 1e-7)
    assert_close(nib.load(path).affine, AFFINE)
    assert nib.load(path).header.get_zooms() == (3, 2, 4, 1.5)


def placed_map():
    space = am.Space(slice=3, y=4, x=5)
    attrs = {"affine": AFFINE, "voxel_size": (3, 2, 4)}
    return xr.DataArray(VALUES[0], voxel_indices(space), space.dims, attrs=attrs)


@pytest.mark.parametrize(
    "part", [np.s_[1:, 2:, 1:4], np.s_[:, :, ::-1], np.s_[::-2, 1::2], np.s_[2], np.s_[1:2]]
)
def test_a_cropped_or_flipped_map_keeps_each_value_in_its_place(tmp_path, part):
    result = placed_map()[part]
    for name, given, like in [("own", result, None), ("like", result.values, result)]:
        [path] = analysis.to_nifti(given, tmp_path / name, like)
        image = nib.load(path)
        voxels = np.indices(image.shape).reshape(3, -1).T
        in_whole = nib.affines.apply_affine(np.linalg.inv(AFFINE) @ image.affine, voxels)
        i, j, k = in_whole.round().astype(int).T
        assert_close(image.get_fdata().ravel(), VALUES[0, k, j, i], 1e-6)
        assert_close(image.header.get_qform(), image.affine, 1e-6)
        assert image.header["sform_code"] == 1


def test_no_place_is_made_up(tmp_path):
    with pytest.raises(am.InputError, match="not evenly spaced along x"):
        analysis.to_nifti(placed_map().isel(x=[0, 1, 4]), tmp_path / "uneven")
    [projection] = analysis.to_nifti(placed_map().max("slice", keep_attrs=True), tmp_path / "max")
    [follower] = analysis.to_nifti(VALUES[0, 0], tmp_path / "follower", like=projection)
    assert nib.load(projection).header["sform_code"] == nib.load(follower).header["sform_code"] == 0


def test_raw_data_as_like_are_not_called_damaged(tmp_path):
    np.save(tmp_path / "raw.npy", VALUES)
    with pytest.raises(am.InputError, match=r"recon\.read"):
        analysis.to_nifti(VALUES, tmp_path / "map", like=tmp_path / "raw.npy")


def test_complex_and_sampled_results_get_two_files(tmp_path):
    image = random_complex(np.random.default_rng(1), 4, 5)
    magnitude, phase = analysis.to_nifti(image, tmp_path / "mean")
    assert_close((read(magnitude) * np.exp(1j * read(phase)))[0], image, 1e-6)
    own = am.as_operator(np.conj, np.conj, am.Space(y=4, x=5))
    maps = am.propagate(own, am.WhiteCovariance(1, "image"), probes=9).correlations((1, 1), ["rr"])
    values, errors = analysis.to_nifti(maps, tmp_path / "seed")
    assert (values.name, errors.name) == ("seed_rr.nii.gz", "seed_rr_se.nii.gz")
    assert nib.load(values).header["descrip"] == b"obtained: sampled"
    assert_close(read(errors)[0], maps["rr"].standard_error.values, 1e-6)
    as_in_an_audit = maps["rr"].rename(standard_error="rr_standard_error").rename("rr")
    assert len(analysis.to_nifti({"other": as_in_an_audit}, tmp_path / "audit")) == 2


@pytest.mark.parametrize(
    ("result", "like", "message"),
    [
        (xr.DataArray(VALUES[0, 0], dims=("ky", "kx")), None, "no image"),
        ({"good": VALUES, "bad": xr.DataArray(VALUES[0, 0])}, None, "no image"),
        (object(), None, "such as variance"),
        ({"a/b": VALUES}, None, "file's name"),
        ({}, None, "no maps"),
        (VALUES, np.eye(3), "4 × 4 affine"),
        (VALUES, "missing.nii", "missing.nii"),
    ],
)
def test_bad_input_is_explained_and_leaves_no_file(tmp_path, result, like, message):
    with pytest.raises(am.InputError, match=message):
        analysis.to_nifti(result, tmp_path / "map", like)
    assert not list(tmp_path.iterdir())


def test_a_file_is_replaced_only_when_asked(tmp_path):
    analysis.to_nifti(VALUES, tmp_path / "map")
    with pytest.raises(am.InputError, match="exists already"):
        analysis.to_nifti(2 * VALUES, tmp_path / "map")
    [path] = analysis.to_nifti(2 * VALUES, tmp_path / "map", overwrite=True)
    assert_close(read(path), 2 * VALUES, 1e-6)
