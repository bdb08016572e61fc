"""Several atlases, maps, and the files that the next tool takes."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import analysis
import recon
from ammust import InputError, Space
from analysis.audits import significance
from analysis.audits.attenuation import attenuation_figures
from analysis.audits.noise_free import noise_free_connectome
from analysis.files.tables import read_table
from analysis.output.regional_file import read_regional
from analysis.regions.choices import atlases_of, space_of_regions
from analysis.regions.placement import MOST_REGIONS, covered, from_atlas, from_spheres
from recon.data.geometry import Geometry

SHAPE = (24, 24, 6)
AFFINE = np.diag([3.0, 3, 3, 1])
SPACE = Space(slice=6, y=24, x=24)
GEOMETRY = Geometry(affine=AFFINE)


def blobs(shape, count=7):
    """Smooth, overlapping and signed."""
    values = np.random.default_rng(0).standard_normal((*shape, count))
    maps = ndimage.gaussian_filter(values, (3, 3, 1, 0))
    return np.where(np.abs(maps) > 0.5 * maps.std(), maps, 0).astype(np.float32)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("atlases")
    rng = np.random.default_rng(0)
    head = np.zeros((*SHAPE, 1))
    head[3:21, 3:21] = 1000
    signals = 30 * blobs(SHAPE) @ rng.standard_normal((7, 60))
    series = np.abs(head * (1 + signals / 300) + 10 * rng.standard_normal(signals.shape))
    nib.save(nib.Nifti1Image(series.astype(np.float32), AFFINE), folder / "bold.nii")
    # Region 2 lies wholly above the image, half of 3 does, and half of 4 lies beside the head.
    labels = np.zeros((24, 24, 10), np.int16)
    labels[4:8, 4:8, :3] = 1
    labels[4:8, 4:8, 7:] = 2
    labels[10:14, 4:8, 4:8] = 3
    labels[1:5, 12:16, :3] = 4
    labels[14:20, 14:20, :] = 9
    nib.save(nib.Nifti1Image(labels, AFFINE), folder / "atlas-Boxes_dseg.nii.gz")
    tilted = nib.affines.from_matvec(2.5 * nib.eulerangles.euler2mat(0.1), (4, -3, -1))
    nib.save(nib.Nifti1Image(blobs((28, 28, 7)), tilted), folder / "my maps.nii.gz")
    (folder / "maps.tsv").write_text("index\tname\n" + "".join(f"{n}\tm{n}\n" for n in range(7)))
    return folder


def audited(folder, **options):
    return analysis.audit_run(folder / "bold.nii", tr=2.0, phase_encoding="j", **options)


def numbers(path):
    table = read_table(path)
    return table.columns, np.array([[c.replace("n/a", "nan") for c in r] for r in table.rows])


@pytest.fixture(scope="module")
def both(folder):
    atlases = [folder / "atlas-Boxes_dseg.nii.gz", f"Fine={folder / 'my maps.nii.gz'}"]
    names = f"Fine={folder / 'maps.tsv'}"
    audit = audited(folder, atlas=atlases, atlas_names=names, all_regions=True, detrend=True)
    audit.save(folder / "out")
    return audit


def test_each_of_several_atlases_gets_what_it_gets_alone(folder, both):
    alone = audited(folder, atlas=folder / "my maps.nii.gz", detrend=True)
    assert list(both.atlases) == list(both.summary["atlases"]) == ["Boxes", "Fine"]
    assert alone.atlases == {}
    assert both.atlases["Fine"].region_a.values.tolist() == [f"m{n}" for n in range(7)]
    written = numbers(folder / "out/bold_atlas-Fine_stat-disattenuated_relmat.tsv")[1]
    np.testing.assert_allclose(written[:, 1:].astype(float), alone.connectivity.disattenuated, 1e-6)
    assert not (folder / "out/bold_connectivity.tsv").exists()


def test_every_region_stands_in_the_time_series_the_coverage_and_the_matrices(folder, both):
    names = ("1", "2", "3", "4", "9")
    columns, series = numbers(folder / "out/bold_atlas-Boxes_stat-mean_timeseries.tsv")
    assert columns == names
    assert np.isnan(series[:, 1].astype(float)).all()
    np.testing.assert_allclose(np.delete(series.astype(float), 1, 1), both.time_series, 1e-6)
    columns, coverage = numbers(folder / "out/bold_atlas-Boxes_stat-coverage_bold.tsv")
    assert columns == ("Node", "coverage")
    np.testing.assert_allclose(coverage[:, 1].astype(float), [1, 0, 0.5, 0.5, 0.6])
    columns, partial = numbers(folder / "out/bold_atlas-Boxes_stat-partial_relmat.tsv")
    assert columns[1:] == tuple(partial[:, 0]) == names
    assert np.isnan(partial[:, 1:].astype(float)).sum(axis=0).tolist() == [1, 5, 1, 1, 1]


def test_the_stored_covariances_give_the_same_connectome(folder, both):
    stored = read_regional(folder / "out/bold_atlas-Fine_connectome.npz")
    for name, again in noise_free_connectome(stored).items():
        np.testing.assert_allclose(again, both.atlases["Fine"][name], rtol=1e-3, atol=1e-5)


@pytest.mark.filterwarnings("ignore")
def test_the_time_series_of_maps_are_nilearns(folder, both, peer_package):
    """Given in single precision, nilearn computes in it, and rounds by 1e-4 itself."""
    maps, series = (
        nib.Nifti1Image(each.get_fdata(), each.affine)
        for each in map(nib.load, (folder / "my maps.nii.gz", folder / "bold.nii"))
    )
    masker = peer_package("nilearn.maskers").NiftiMapsMasker
    expected = masker(maps, detrend=True, standardize=None, reports=False).fit_transform(series)
    found = numbers(folder / "out/bold_atlas-Fine_stat-mean_timeseries.tsv")[1].astype(float)
    assert np.abs((found - expected) / expected.std(axis=0)).max() < 1e-6


@pytest.mark.parametrize("global_signal", [False, True])
def test_the_thermal_covariance_of_maps_is_that_of_noise_alone(tmp_path, global_signal):
    settings = recon.Simulation(matrix=(24, 24), frames=600, networks=0, physiology=0, coils=6)
    truth = np.load(recon.simulate(tmp_path / "run.h5", settings))
    magnitude = np.abs(truth["object"]).T
    maps = np.abs(blobs(magnitude.shape)) * (magnitude > 0.3 * magnitude.max())[..., None]
    atlas = nib.Nifti1Image(maps, truth["affine"])
    audit = analysis.audit_run(tmp_path / "run.h5", atlas=atlas, global_signal=global_signal)
    tests = audit.connectivity
    assert np.abs(np.triu(tests.induced, 1)).max() > 0.3
    np.testing.assert_allclose(tests.induced, tests.observed, atol=0.2)
    assert np.sqrt(np.mean(tests.corrected.values**2)) < 0.06
    assert np.abs(tests.leakage).max() < 0.02


def test_the_ringing_of_a_filter_is_not_taken_for_signal(tmp_path):
    settings = recon.Simulation(matrix=(24, 24), frames=200, networks=0, physiology=0, coils=6)
    truth = np.load(recon.simulate(tmp_path / "run.h5", settings))
    magnitude = np.abs(truth["object"]).T
    labels = np.zeros(magnitude.shape, np.int16)
    is_inside = magnitude > 0.1 * magnitude.max()
    labels[is_inside] = 1 + np.arange(is_inside.sum())
    atlas = nib.Nifti1Image(labels, truth["affine"])
    audit = analysis.audit_run(tmp_path / "run.h5", atlas=atlas, high_pass=0.01, low_pass=0.2)
    assert audit.connectivity.mostly_noise.mean() > 0.9
    assert np.abs(np.triu(audit.connectivity.disattenuated, 1)).mean() < 0.005
    assert audit.summary["attenuation"]["advice"] == "too_noisy"


def test_a_time_series_is_not_taken_for_maps(folder):
    with pytest.raises(InputError, match="as those of a time series"):
        from_atlas(folder / "bold.nii", None, SPACE, GEOMETRY)


def test_within_a_mask_a_region_is_the_mean_of_its_voxels_inside(folder):
    regions = from_atlas(folder / "atlas-Boxes_dseg.nii.gz", None, SPACE, GEOMETRY)
    mask = np.ones(SPACE.shape, bool)
    mask[:, :, :5] = False
    inside = covered(regions, mask, within_mask=True)
    image = np.random.default_rng(0).random(SPACE.shape)
    assert inside.names == ("1", "3", "9")
    assert (inside.weights @ image.ravel())[0] == pytest.approx(image[:3, 4:8, 5:8].mean())
    assert list(inside.coverage.values()) == pytest.approx([0.75, 0, 0.5, 0, 0.6])


def test_too_many_regions_are_refused_by_their_number():
    labels = np.arange(1, 10**4 + 1, dtype=np.int16).reshape(100, 10, 10)
    with pytest.raises(InputError, match=f"10,000 regions.*at most {MOST_REGIONS:,}"):
        from_atlas(nib.Nifti1Image(labels, AFFINE), None, SPACE, GEOMETRY)
    with pytest.raises(InputError, match="5,000 regions"):
        from_spheres(np.zeros((5000, 3)), 3, SPACE, GEOMETRY)


SCHAEFER = "tpl-MNI152NLin6Asym_res-02_atlas-Schaefer2018_desc-{}Parcels_dseg.nii.gz"


@pytest.mark.parametrize(
    ("atlas", "names", "expected"),
    [
        ("a/aal.nii", "aal.txt", [(None, "aal.txt")]),
        ("AAL=a/aal.nii", "aal.txt", [("AAL", "aal.txt")]),
        ("a/x=1/aal.nii", None, [(None, None)]),
        (["a b.nii.gz", "c_dseg.mgz"], ["1.txt", "2.txt"], [("ab", "1.txt"), ("c", "2.txt")]),
        ({"A": "a.nii", "B": "b.nii"}, {"B": "b.txt"}, [("A", None), ("B", "b.txt")]),
        (
            [SCHAEFER.format(100), SCHAEFER.format(400)],
            None,
            [("Schaefer2018100Parcels", None), ("Schaefer2018400Parcels", None)],
        ),
    ],
)
def test_the_names_of_atlases(atlas, names, expected):
    chosen = atlases_of(analysis.Settings().changed(atlas=atlas, atlas_names=names))
    assert [(each.label, each.names) for each in chosen] == expected


@pytest.mark.parametrize(
    ("atlas", "names", "message"),
    [
        (["a/x.nii", "b/X.nii"], None, "name of its own"),
        (["a.nii", "b.nii"], "a.txt", "one of a, b"),
        (["a.nii", "b.nii"], "c=a.txt", "one of a, b"),
        ("my_atlas=a.nii", None, "letters and digits"),
        (np.zeros((2, 2, 2)), None, "cannot be a ndarray"),
        ([SCHAEFER.format(100), "space-T1w_dseg.nii"], None, "different spaces"),
    ],
)
def test_unclear_atlases_are_refused(atlas, names, message):
    with pytest.raises(InputError, match=message):
        space_of_regions(analysis.Settings().changed(atlas=atlas, atlas_names=names))


def test_newtons_root_is_that_of_the_bisection():
    observed, expected = np.mgrid[-0.999999:0.999999:201j, -0.2:0.2:201j].reshape(2, -1)
    np.testing.assert_allclose(
        significance._fitted_variance(observed, expected),
        significance._bisected_variance(observed, expected),
        rtol=1e-12,
    )


@pytest.mark.parametrize(("share", "advice"), [(0.1, "pearson"), (0.36, "disattenuated")])
def test_the_advice_follows_the_thermal_share(both, share, advice):
    tests = both.atlases["Fine"]
    figures = attenuation_figures(tests.assign(thermal_share=tests.thermal_share * 0 + share))
    assert (figures["advice"], figures["typical_factor"]) == (advice, pytest.approx(1 - share))
