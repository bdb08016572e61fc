"""Other programs' transforms, against their own readers."""

import h5py
import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from ammust import InputError
from analysis.files.bids import space_named, space_typed
from analysis.preprocessing.transform_files import read_motion, read_transform, read_transforms

POINTS = np.random.default_rng(0).uniform(-40, 40, (30, 3))
FLIP = np.array([-1, -1, 1])


def rigid(degrees, shift):
    return from_matvec(Rotation.from_euler("xyz", degrees, degrees=True).as_matrix(), shift)


def by_itk(transform):
    return FLIP * np.array([transform.TransformPoint(each) for each in (FLIP * POINTS).tolist()])


@pytest.mark.parametrize("ending", ["txt", "tfm", "mat", "h5"])
def test_every_linear_transform_of_itk(peer_package, tmp_path, ending):
    sitk = peer_package("SimpleITK")
    other_order = sitk.Euler3DTransform()
    other_order.SetComputeZYX(True)
    transforms = [
        other_order,
        sitk.Euler3DTransform(),
        sitk.AffineTransform(3),
        sitk.TranslationTransform(3),
        sitk.ScaleTransform(3),
        sitk.VersorTransform(),
        sitk.VersorRigid3DTransform(),
        sitk.Similarity3DTransform(),
        sitk.ScaleVersor3DTransform(),
        sitk.ScaleSkewVersor3DTransform(),
        sitk.Transform(3, sitk.sitkQuaternionRigid),
    ]
    rng = np.random.default_rng(0)
    for transform in transforms:
        if fixed := transform.GetFixedParameters():
            transform.SetFixedParameters((5, -7, 3, *fixed[3:]))
        values = transform.GetParameters() + rng.normal(0, 0.2, len(transform.GetParameters()))
        if len(values) == 7 and not isinstance(transform, sitk.Similarity3DTransform):
            values[:4] /= np.linalg.norm(values[:4])
        transform.SetParameters(values)
        sitk.WriteTransform(transform, str(path := tmp_path / f"one.{ending}"))
        np.testing.assert_allclose(read_transform(path)(POINTS), by_itk(transform), atol=1e-8)
    if ending != "mat":
        composite = sitk.CompositeTransform(transforms)
        sitk.WriteTransform(composite, str(path))
        np.testing.assert_allclose(read_transform(path)(POINTS), by_itk(composite), atol=1e-6)


def test_warps_are_itks_and_fmripreps(peer_package, tmp_path):
    sitk = peer_package("SimpleITK")
    manip = peer_package("nitransforms.manip")
    noise = np.random.default_rng(0).standard_normal((40, 42, 44, 3))
    image = sitk.GetImageFromArray(150 * ndimage.gaussian_filter(noise, (6, 6, 6, 0)), True)
    image.SetSpacing((3.0, 3.2, 3.4))
    image.SetDirection(rigid((10, 5, -8), (0, 0, 0))[:3, :3].ravel())
    image.SetOrigin(-np.array(image.TransformIndexToPhysicalPoint((22, 21, 20))))
    sitk.WriteImage(image, str(tmp_path / "warp.nii.gz"))
    field = sitk.DisplacementFieldTransform(image)
    assert np.abs(by_itk(field) - POINTS).max() > 2
    found = read_transform(tmp_path / "warp.nii.gz")(POINTS)
    np.testing.assert_allclose(found, by_itk(field), atol=0.03)
    affine = sitk.AffineTransform(np.diag([1.1, 0.9, 1]).ravel(), (1, 2, 3))
    sitk.WriteTransform(sitk.CompositeTransform([affine, field]), str(tmp_path / "both.h5"))
    expected = manip.load(tmp_path / "both.h5", fmt="h5").map(POINTS)
    np.testing.assert_allclose(read_transform(tmp_path / "both.h5")(POINTS), expected, atol=1e-4)
    sitk.WriteTransform(sitk.BSplineTransform(3), str(tmp_path / "spline.tfm"))
    with pytest.raises(InputError, match="holds a BSplineTransform"):
        read_transform(tmp_path / "spline.tfm")


def test_spms_deformation_holds_the_points_themselves(tmp_path):
    grid, move = from_matvec(4 * np.eye(3), (-80,) * 3), rigid((5, 0, 3), (2, -6, 1))
    points = apply_affine(move @ grid, np.moveaxis(np.indices((41,) * 3), 0, -1))
    nib.save(nib.Nifti1Image(points[:, :, :, None].astype("f4"), grid), tmp_path / "y_anat.nii")
    found = read_transform(tmp_path / "y_anat.nii")(POINTS)
    np.testing.assert_allclose(found, apply_affine(move, POINTS), atol=1e-3)
    nib.save(nib.Nifti1Image(points.astype("f4"), grid), tmp_path / "fnirt.nii")
    with pytest.raises(InputError, match="Convert FSL's"):
        read_transform(tmp_path / "fnirt.nii")


def test_points_on_a_fields_voxels_and_beyond_it(tmp_path):
    """The grid made for spheres falls on a template's 1 mm voxels, and is wider."""
    with h5py.File(tmp_path / "field.h5", "w") as file:
        group = file.create_group("TransformGroup/0")
        group["TransformType"] = [np.bytes_("DisplacementFieldTransform_float_3_3")]
        group["TranformParameters"] = np.tile([1.0, 2, 3], 125)
        group["TranformFixedParameters"] = [5, 5, 5, 0, 0, 0, 1, 1, 1, -1, 0, 0, 0, -1, 0, 0, 0, 1]
    points = np.array([[0, 0, 0], [4, 4, 4], [6, 0, 0], [0, -2, 0]], float)
    shifts = read_transform(tmp_path / "field.h5")(points) - points
    np.testing.assert_allclose(shifts, [[-1, -2, 3]] * 2 + [[0, 0, 0]] * 2, atol=1e-3)


def test_afnis_matrices_act_on_the_untilted_grids(peer_package, tmp_path):
    linear = peer_package("nitransforms.linear")
    run = rigid((25, 4, -6), (50, -60, -30)) @ np.diag([-3.0, 3, 4, 1])
    anatomy = rigid((-9, 3, 2), (-80, 90, 70)) @ np.diag([1.0, -1, -1, 1])[:, [1, 2, 0, 3]]
    moving, fixed = (nib.Nifti1Image(np.zeros((4, 4, 4)), each) for each in (run, anatomy))
    move, path = rigid((2, -1, 3), (1, 2, -3)), tmp_path / "one.aff12.1D"
    linear.Affine(move, reference=fixed).to_filename(path, fmt="afni", moving=moving)
    [found] = read_transforms([path], run, anatomy)
    np.testing.assert_allclose(found(POINTS), apply_affine(move, POINTS), atol=5e-3)
    linear.Affine(move, reference=moving).to_filename(path, fmt="afni", moving=moving)
    np.testing.assert_allclose(read_motion(path, run, (4, 4, 4), None)[0], move, atol=1e-3)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ("1 0 0 0 1 0 0 0 1 0 0", "Could not read"),
        ("1 0 0 0 1 0 0 0 nan 0 0 0", "Could not read"),
        ("1 0 0 0 1 0 0 0 0 0 0 0", "flattens|no motion"),
    ],
)
def test_a_damaged_matrix_is_refused(tmp_path, values, message):
    (path := tmp_path / "xfm.txt").write_text(
        "#Insight Transform File V1.0\nTransform: AffineTransform_float_3_3\n"
        f"Parameters: {values}\nFixedParameters: 0 0 0\n"
    )
    with pytest.raises(InputError, match=message):
        read_transform(path)
    with pytest.raises(InputError, match=message):
        read_motion(path, np.eye(4), (4, 4, 4), None)


def test_every_spelling_of_a_cohort():
    for name in "tpl-MNIInfant_cohort-2_dseg.nii", "a_space-MNIInfant+2_res-1_dseg.nii.gz":
        assert space_named(name) == "MNIInfant+2"
    for typed in "MNIInfant+2", "MNIInfant:cohort-2", "space-MNIInfant_cohort-2":
        assert space_typed(typed) == ("MNIInfant+2", None)
    assert space_typed("MNIInfant:cohort-2:res-1") == ("MNIInfant+2", "1")
