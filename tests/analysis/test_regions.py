import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from ammust import InputError, Space
from analysis.regions.placement import from_atlas, from_spheres
from recon.data.geometry import Geometry
from tests.conftest import missing
from tests.support import assert_close

SPACE = Space(slice=4, y=11, x=9)
SHAPE = SPACE.shape[::-1]
STRAIGHT = from_matvec(np.diag([-3.0, 3, 4]), [12, -15, -6])
OBLIQUE = from_matvec(Rotation.from_rotvec([0.2, -0.1, 0.3]).as_matrix()) @ STRAIGHT
PLACED = Geometry((3, 3, 4), STRAIGHT)
LABELS = np.zeros(SHAPE, np.int16)
LABELS[0, :2, 0], LABELS[3, 4, 1], LABELS[8, 10] = 1, 2, 5


@pytest.fixture(scope="module")
def maskers():
    try:
        from nilearn import maskers
    except ImportError:
        missing("nilearn")
    return maskers


def series_and_means(regions, affine):
    values = np.random.default_rng(0).standard_normal((*SHAPE, 3))
    image = nib.Nifti1Image(values, affine.astype(np.float32).astype(float))
    return image, values.T.reshape(3, -1) @ regions.weights.T


def atlas(labels=LABELS, affine=STRAIGHT):
    return nib.Nifti1Image(labels, affine)


@pytest.mark.parametrize("affine", [STRAIGHT, OBLIQUE])
@pytest.mark.parametrize(("size", "shape"), [(2, (12, 20, 9)), (6, (4, 5, 3))])
def test_labels_are_nilearns(maskers, affine, size, shape):
    labels = np.random.default_rng(1).integers(0, 5, shape, np.int16)
    image = atlas(labels, from_matvec(size * np.eye(3), [-9, -12, -6]))
    regions = from_atlas(image, None, SPACE, Geometry(None, affine))
    series, means = series_and_means(regions, affine)
    assert regions.names == ("1", "2", "3", "4")
    masker = maskers.NiftiLabelsMasker(image, standardize=None, reports=False)
    assert_close(means, masker.fit_transform(series))


@pytest.mark.parametrize("affine", [STRAIGHT, OBLIQUE])
@pytest.mark.parametrize("radius", [0.5, 6])
def test_overlapping_spheres_are_nilearns(maskers, affine, radius):
    centres = apply_affine(affine, [(4, 5, 2), (4.3, 6.4, 1.2), (0.2, 0.1, 0.3)]).round(3)
    regions = from_spheres(centres, radius, SPACE, Geometry(None, affine))
    series, means = series_and_means(regions, affine)
    masker = maskers.NiftiSpheresMasker(
        centres.tolist(), radius=radius, allow_overlap=True, standardize=None, reports=False
    )
    assert_close(means, masker.fit_transform(series))


def test_stored_forms_of_one_atlas(tmp_path):
    expected = from_atlas(atlas(), None, SPACE, PLACED).weights.toarray()
    assert np.flatnonzero(expected[1]) == np.ravel_multi_index((1, 4, 3), SPACE.shape)
    floats = np.where(LABELS, LABELS + 1e-5, np.nan)[..., None]
    nib.save(atlas(floats), tmp_path / "floats.nii.gz")
    turned = atlas(affine=OBLIQUE).as_reoriented([[2, -1], [0, 1], [1, -1]])
    for image, geometry in [
        (tmp_path / "floats.nii.gz", PLACED),
        (turned, Geometry(None, OBLIQUE)),
        (atlas(affine=OBLIQUE), Geometry()),
        (atlas(affine=None), PLACED),
    ]:
        assert (from_atlas(image, None, SPACE, geometry).weights.toarray() == expected).all()


@pytest.mark.parametrize(
    "text",
    [
        "index\tname\tcolor\n5\tC\t#00ff00\n1\tLeft A\t#ff0000\n2\tB, front\t#0000ff\n9\tD\tn/a\n",
        "color\tName\tIndex\n#ff0000\tLeft A\t1\n#00ff00\tB, front\t2\n#0000ff\tC\t5\n",
        "ROI Label;ROI Name\n1;Left A\n2;B, front\n5;C\n",
        "#No. Name R G B A\n0 Unknown 0 0 0 0\n1 Left A 7 8 9 0\n# more\n2 B, front 1 2 3 0\n5 C "
        "1 2 3 0",
        '1 255 0 0 1 1 1 "Left A"\n2 0 9 0 1 1 1 "B, front"\n5 0 0 9 1 1 1 "C"\n',
        "1\tLeft A\t120\t18\t134\t0\n2\tB, front\t1\t2\t3\t0\n5\tC\t1\t2\t3\t0\n",
        "index name\n1 Left A\n2 B, front\n5 C\n",
        '1,Left A\n2,"B, front"\n5,C\n',
        "Left A\nB, front\nC\n",
        'name\nBackground\nLeft A\n"B, front"\nunused\nunused\nC\n',
    ],
)
def test_names(tmp_path, text):
    (tmp_path / "names").write_text(text)
    regions = from_atlas(atlas(), tmp_path / "names", SPACE, PLACED)
    assert (regions.names, regions.warnings) == (("Left A", "B, front", "C"), ())


def test_repeated_missing_and_empty(tmp_path):
    labels = np.pad(LABELS, [(0, 1), (0, 0), (0, 0)], constant_values=7)
    (tmp_path / "names").write_text("1 A\n2 A\n7 Outside\n")
    regions = from_atlas(atlas(labels), tmp_path / "names", SPACE, PLACED)
    assert regions.names == ("A (1)", "A (2)", "5")
    assert regions.warnings[0].endswith(": 5.") and regions.warnings[1].endswith(": Outside.")
    assert_close(regions.weights.sum(axis=1), np.ones(3))


@pytest.mark.parametrize(
    ("text", "names", "voxels"),
    [
        ("Z (mm);x;y;Name\n2;0;0,5;near\n2;900;0;far\n", ("near",), [2]),
        ("name,MNI_x,MNI_y,MNI_z,radius\na,0,0,2,0\nb,0,0,2,\n", ("a", "b"), [1, 5]),
        ("0 0 2\n3 0 2\n", ("1", "2"), [5, 5]),
        ("left A,0,0,2\n", ("left A",), [5]),
    ],
)
def test_tables_of_spheres(tmp_path, text, names, voxels):
    (tmp_path / "spheres").write_text(text)
    regions = from_spheres(tmp_path / "spheres", 3, SPACE, PLACED)
    assert (regions.names, np.diff(regions.weights.indptr).tolist()) == (names, voxels)
    assert bool(regions.warnings) == ("far" in text)


@pytest.mark.parametrize(
    ("image", "names", "geometry", "message"),
    [
        (atlas(LABELS / 2), None, PLACED, "fractional labels"),
        (atlas(0 * LABELS), None, PLACED, "only zeros"),
        (atlas(np.stack([LABELS] * 2, -1)), None, PLACED, "one volume"),
        (atlas(affine=from_matvec(np.eye(3), [500, 0, 0])), None, PLACED, "No region"),
        (atlas(LABELS[1:]), None, Geometry(), "no position"),
        ("absent.nii.gz", None, PLACED, "Could not read"),
        (atlas(), "A\nB\n", PLACED, "2 names, but the atlas has 3"),
        (atlas(), "1 A\n1 B\n", PLACED, "both"),
        (atlas(), "11 A\n12 B\n", PLACED, "none of"),
    ],
)
def test_bad_atlases(tmp_path, image, names, geometry, message):
    (tmp_path / "names").write_text(names or "")
    with pytest.raises(InputError, match=message):
        from_atlas(image, names and tmp_path / "names", SPACE, geometry)


@pytest.mark.parametrize(
    ("centres", "radius", "geometry", "message"),
    [
        ({"a": (0, 0, 0)}, -1, PLACED, "radius"),
        ([(0, 0)], 4, PLACED, "three numbers"),
        ([(900, 0, 0)], 4, PLACED, "No sphere"),
        ([(0, 0, 0)], 4, Geometry(), "no position"),
    ],
)
def test_bad_spheres(centres, radius, geometry, message):
    with pytest.raises(InputError, match=message):
        from_spheres(centres, radius, SPACE, geometry)


def test_labels_that_were_saved_with_a_scale_factor_are_whole(tmp_path):
    nib.Nifti1Image(LABELS * 1641.0, STRAIGHT, dtype=np.int16).to_filename(tmp_path / "a.nii")
    assert nib.load(tmp_path / "a.nii").dataobj.slope < 0.5
    assert from_atlas(tmp_path / "a.nii", None, SPACE, PLACED).names == ("1641", "3282", "8205")


def test_names_that_count_from_zero_get_a_warning(tmp_path):
    (names := tmp_path / "names.tsv").write_text("index\tname\n0\tleft\n1\tright\n2\tfront\n")
    regions = from_atlas(atlas(LABELS.clip(0, 3)), names, SPACE, PLACED)
    assert "Unless 'left' is the background" in regions.warnings[-1]
