"""The audit in a template's space, against fMRIPrep's resampler."""

import json

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy import ndimage, signal, sparse
from scipy.spatial.transform import Rotation

import ammust as am
import analysis
import recon
from ammust import InputError
from analysis.preprocessing.transform_files import read_motion
from benchmarks import motion as figures
from tests.conftest import missing


@pytest.fixture(scope="module")
def peer():
    try:
        from tests.analysis import derivatives
    except ImportError:
        missing("fMRIPrep or SimpleITK")
    return derivatives


def atlas_in(folder, space, shape, step, side, margin):
    labels = np.zeros(shape, np.int16)
    inner = tuple(slice(each, -each) for each in margin)
    cells = np.ravel_multi_index(tuple(np.indices(labels[inner].shape) // side), shape)
    labels[inner] = 1 + np.unique(cells, return_inverse=True)[1].reshape(cells.shape)
    image = nib.Nifti1Image(labels, from_matvec(step * np.eye(3), -step * np.array(shape) / 2))
    nib.save(image, path := folder / f"tpl-{space}_atlas-A_dseg.nii.gz")
    return image, labels, path


@pytest.mark.parametrize("order", [0, 1, 3])
def test_resampling_is_scipys_and_pulls_weights_back(order):
    rng, space = np.random.default_rng(0), am.Space(slice=9, y=12, x=10)
    volume, points = rng.standard_normal(space.shape), rng.uniform(-2, 12, (3, 200))
    operator = am.Resampling(space, points, order=order)
    expected = ndimage.map_coordinates(volume, points, order=order, mode="grid-constant")
    np.testing.assert_allclose(operator.apply(volume).real, expected, atol=1e-5)
    weights = sparse.random_array((3, 200), density=0.1, format="csr", random_state=0)
    np.testing.assert_allclose(
        operator.pull_back(weights).toarray(),
        operator.T.apply(weights.toarray()).real.reshape(3, -1),
        atol=5e-3,
    )


@pytest.mark.parametrize(
    ("flips", "direction"), [((1, 1, 1), "j-"), ((-1, -1, 1), "j"), ((-1, 1, -1), "i-")]
)
def test_the_time_series_are_those_of_fmripreps_resampler(peer, tmp_path, flips, direction):
    rng, shape = np.random.default_rng(1), np.array([26, 28, 18])
    series = (
        100
        + 200 * ndimage.gaussian_filter(rng.standard_normal(shape), 2)[..., None]
        + 3 * rng.standard_normal((*shape, 44))
    )
    turn = Rotation.from_euler("xyz", (12, -8, 5), degrees=True).as_matrix() * flips * (4, 4, 5)
    nib.save(
        nib.Nifti1Image(series.astype(np.float32), from_matvec(turn, -turn @ shape / 2)),
        run := tmp_path / f"{peer.STEM}_bold.nii",
    )
    grid, labels, atlas = atlas_in(tmp_path, peer.SPACE, (24, 24, 20), 3, 6, (3, 3, 4))
    results = peer.Results(tmp_path / "fmriprep", grid, 44, direction)
    run.with_suffix(".json").write_text(json.dumps(results.sidecar))
    preprocessed = results.resampled(run)
    expected = signal.detrend(peer.means_of(preprocessed, labels), 0, "constant")
    audit = analysis.audit_run(run, fmriprep=results.folder, atlas=atlas)
    assert np.abs(np.corrcoef(expected.T) - audit.connectivity.observed).max() < 1e-3
    np.testing.assert_allclose(audit.time_series, expected, atol=0.01)
    np.testing.assert_allclose(audit.chain.apply(series.T).real, expected, atol=0.01)
    nib.save(
        preprocessed, results.func / f"{peer.STEM}_space-{peer.SPACE}_desc-preproc_bold.nii.gz"
    )
    smoothed = analysis.audit_run(run, fmriprep=results.folder, atlas=atlas, smooth=6)
    from nilearn.image import smooth_img

    expected = peer.means_of(smooth_img(preprocessed, 6), labels)
    np.testing.assert_allclose(smoothed.time_series, expected - expected.mean(axis=0), atol=1e-3)
    results.template.unlink()
    with pytest.raises(InputError, match=results.template.name):
        analysis.audit_run(run, fmriprep=results.folder, atlas=atlas)


@pytest.mark.slow
def test_induced_is_what_pure_noise_gives_through_that_resampler(peer, tmp_path):
    settings = recon.Simulation(
        matrix=(30, 30), slices=10, slice_thickness=6.0, frames=400, networks=0, coils=8
    )
    recon.simulate(raw := tmp_path / f"{peer.STEM}_bold.h5", settings)
    grid, labels, atlas = atlas_in(tmp_path, peer.SPACE, (24, 32, 8), 5, 3, (3, 1, 1))
    results = peer.Results(tmp_path / "fmriprep", grid, 400, field=False, size=0.6)
    exact = analysis.audit_run(raw, fmriprep=results.folder, atlas=atlas)
    series = np.abs(np.concatenate(list(exact._results.run.series.blocks()))).T
    affine = recon.read(raw).geometry.affine
    nib.save(nib.Nifti1Image(series, affine), run := raw.with_suffix(".nii"))
    estimated = analysis.audit_run(run, fmriprep=results.folder, atlas=atlas)
    nib.save(
        nib.Nifti1Image(series - series.mean(axis=-1, keepdims=True), affine),
        tmp_path / "noise.nii",
    )
    pushed = np.cov(peer.means_of(results.resampled(tmp_path / "noise.nii"), labels).T)
    for audit, tolerance in (exact, 0.05), (estimated, 0.1):
        tests = audit.connectivity
        kept = tests.region_a.values.astype(int) - 1
        induced = (tests.induced.values * np.outer(*[tests.observed_std.values] * 2))[
            np.triu_indices(len(kept), 1)
        ]
        found = pushed[np.ix_(kept, kept)][np.triu_indices(len(kept), 1)]
        print("slope", induced @ found / (induced @ induced))
        assert induced @ found / (induced @ induced) == pytest.approx(1, abs=tolerance)


def test_each_programs_motion_moves_points_as_its_manual_says(tmp_path):
    """The head moves 2 mm to the right and turns 0.1 rad about z, on a left-handed grid."""
    affine, shape = from_matvec(np.diag([-2.0, 2, 2]), (10, -10, -10)), (11, 11, 11)
    moved = from_matvec(Rotation.from_euler("z", 0.1).as_matrix(), (2, 0, 0))
    back, to_fsl = np.linalg.inv(moved), from_matvec(np.diag([-1.0, 1, 1]), (10, 10, 10))
    (tmp_path / "run.mat").mkdir()
    np.savetxt(tmp_path / "run.mat/MAT_0000", to_fsl @ back @ np.linalg.inv(to_fsl))
    np.savetxt(tmp_path / "run.par", [[0, 0, -0.1, -back[0, 3], back[1, 3], 0]])
    np.savetxt(tmp_path / "rp_run.txt", [[*back[:3, 3], 0, 0, 0.1]])
    np.savetxt(
        tmp_path / "run.aff12.1D", [[*moved[0, :3], -2, *moved[1], *moved[2]]], header="3dvolreg"
    )
    for name in "run.mat", "run.par", "rp_run.txt", "run.aff12.1D":
        np.testing.assert_allclose(
            read_motion(tmp_path / name, affine, shape, lambda: np.full(3, 5))[0],
            moved,
            atol=1e-9,
            err_msg=name,
        )
    np.savetxt(tmp_path / "dfile.1D", np.zeros((3, 6)))
    with pytest.raises(InputError, match="dfile.1D does not say"):
        read_motion(tmp_path / "dfile.1D", affine, shape, None)


@pytest.mark.parametrize("slices", [1, pytest.param(24, marks=pytest.mark.slow)])
def test_realignment_recovers_the_motion_and_the_tests_level(tmp_path, slices):
    path, truth = figures.moving_run(tmp_path, slices, frames=100)
    assert any("`realign=True`" in each for each in analysis.audit_run(path).summary["warnings"])
    audit = figures.audited(path, truth)
    assert max(figures.motion_error(audit, truth)) < 0.05
    assert figures.false_positives(audit)[0] < 0.08
    assert not any("realign" in each for each in audit.summary["warnings"])


def test_a_saved_audit_keeps_its_motion_and_censoring(tmp_path, cli, no_pictures):
    path, _ = figures.moving_run(tmp_path, 1, frames=60, matrix=32)
    cli(
        "audit",
        path,
        "-o",
        tmp_path / "out",
        "--realign",
        "--censor",
        0.25,
        "--smooth",
        8,
        "--seed-voxel",
        "16,10,0",
    )
    cli("seed", tmp_path / "out", "--seed-voxel", "16,10,0")
    first, second = (
        nib.load(tmp_path / f"out/run_seed-{n}_stat-corrected_connectivity.nii.gz") for n in (1, 2)
    )
    np.testing.assert_allclose(first.get_fdata(), second.get_fdata(), atol=1e-3)
    steps = np.genfromtxt(tmp_path / "out/run_desc-motion_timeseries.tsv", names=True)[
        "framewise_displacement"
    ]
    censored = json.loads((tmp_path / "out/run_summary.json").read_text())["pipeline"]["censored"]
    assert censored == np.flatnonzero(steps > 0.25).tolist() != []


def test_the_steps_of_xcp_d():
    from scipy.interpolate import CubicSpline

    rng = np.random.default_rng(0)
    series, confounds, gaps = (
        rng.standard_normal((80, 3)),
        rng.standard_normal((80, 2)),
        (0, 30, 31),
    )
    kept = np.setdiff1d(range(80), gaps)
    both = CubicSpline(kept, np.hstack([series, confounds])[kept])(np.arange(80).clip(1))
    sections = signal.butter(2, (0.01, 0.08), "band", output="sos", fs=0.5)
    both = signal.sosfiltfilt(sections, signal.detrend(both, 0), 0, "constant", 79)[kept]
    # It always detrends with confounds, and fits no constant.
    expected = both[:, :3] - both[:, 3:] @ np.linalg.lstsq(both[:, 3:], both[:, :3])[0]
    expected -= expected.mean(axis=0)
    pipeline = analysis.Pipeline(
        high_pass=0.01,
        low_pass=0.08,
        confounds=confounds,
        censor="bad",
        cleaning="xcp-d",
    )
    table = analysis.files.tables.Table(("bad",), [[str(int(at in gaps))] for at in range(80)])
    np.testing.assert_allclose(
        pipeline.for_run(80, 2.0, table=table).cleaned(series.T)[:, kept].T, expected, atol=1e-8
    )


@pytest.mark.parametrize("source", ["run.h5", "raw/run_part-mag_bold.nii.gz"])
def test_a_null_series_has_the_audits_covariance_and_no_signal(
    tmp_path, cli, no_pictures, monkeypatch, source
):
    monkeypatch.chdir(tmp_path)
    cli("simulate", "-o", "run.h5", "--matrix", 30, "--frames", 80)
    cli("recon", "run.h5", "-o", "raw")
    cli("audit", source, "-o", "out")
    cli("null", "out", "-o", "null.nii.gz", "--frames", 3000)
    noisy, series = analysis.load("out")._noisy, nib.load("null.nii.gz").get_fdata().T
    assert np.median(
        (series.var(axis=0) / noisy.noise.variance.clip(1e-9))[noisy.mask]
    ) == pytest.approx(1, abs=0.03)
    induced = noisy.noise.seed_correlations((0, 10, 15))["mag"].values[0, :, 15]
    inside = noisy.mask[0, :, 15]
    found = np.corrcoef(series[:, 0, 10, 15], series[:, 0, inside, 15].T)[0, 1:]
    assert np.abs(found - induced[inside]).max() < 0.08 < np.sort(np.abs(induced))[-2]
    assert json.loads((tmp_path / "null.json").read_text())["RepetitionTime"] == 1
