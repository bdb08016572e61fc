"""One chain runs on the series, carries the noise, and is stored."""

import json
import re
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from nibabel.affines import from_matvec
from scipy import ndimage, sparse

import ammust as am
import analysis
import recon
from analysis.audits.cleaned_run import clean
from analysis.audits.region_pairs import judge_regions
from analysis.audits.regional import measure_regions
from analysis.noise.passage import passage_of
from analysis.output import names, outputs
from analysis.regions.placement import Regions
from tests.support import assert_close

pytestmark = pytest.mark.usefixtures("no_pictures")
SHAPE = (10, 20, 8)
FRAMES = 48
AFFINE = from_matvec(4 * np.eye(3), (-18, -38, -14))
STEM = "sub-01_task-rest"
MOVED = range(30, FRAMES)
CENSORED = (11, 30)


def itk(*translations):
    """A transform file that moves RAS points by each of these."""
    lines = ["#Insight Transform File V1.0"]
    for number, (x, y, z) in enumerate(translations):
        lines += [
            f"#Transform {number}",
            "Transform: AffineTransform_double_3_3",
            f"Parameters: 1 0 0 0 1 0 0 0 1 {-x} {-y} {z}",
            "FixedParameters: 0 0 0",
        ]
    return "\n".join(lines) + "\n"


@pytest.fixture(scope="module")
def subject(tmp_path_factory):
    """An aliased run whose head moves once, with a field map and a warp beside it."""
    folder = tmp_path_factory.mktemp("subject")
    rng = np.random.default_rng(0)
    head = np.pad(np.ones((8, 18, 6)), 1) * 500
    head *= 1 + 2 * ndimage.gaussian_filter(rng.standard_normal(SHAPE), 1.2)
    head = ndimage.gaussian_filter(head, 0.7)
    moved = ndimage.shift(head, (0, 0.6, 0), mode="grid-constant")
    series = np.stack([moved if at in MOVED else head for at in range(FRAMES)], axis=-1)
    noise = rng.standard_normal(series.shape)
    series += 3 * (noise + 0.5 * np.roll(noise, 10, axis=1))
    run = folder / f"{STEM}_bold.nii"
    nib.save(nib.Nifti1Image(series.astype(np.float32), AFFINE), run)
    sidecar = {
        "RepetitionTime": 2.0,
        "PhaseEncodingDirection": "j",
        "TotalReadoutTime": 0.04,
        "SliceTiming": [0, 1, 0.25, 1.25, 0.5, 1.5, 0.75, 1.75],
    }
    run.with_suffix(".json").write_text(json.dumps(sidecar))

    func, fmap, anat = (folder / "fmriprep" / "sub-01" / n for n in ("func", "fmap", "anat"))
    for each in func, fmap, anat:
        each.mkdir(parents=True)
    (folder / "fmriprep" / "dataset_description.json").write_text(
        json.dumps({"GeneratedBy": [{"Name": "fMRIPrep", "Version": "24.1.0"}]})
    )
    motion = func / f"{STEM}_from-orig_to-boldref_mode-image_desc-hmc_xfm.txt"
    motion.write_text(itk(*[(0, 2.4 * (at in MOVED), 0) for at in range(FRAMES)]))
    coregistration = func / f"{STEM}_from-boldref_to-T1w_mode-image_desc-coreg_xfm.txt"
    coregistration.write_text(itk((1.0, -1.5, 0.5)))
    (func / f"{STEM}_from-boldref_to-auto00000_mode-image_xfm.txt").write_text(itk((0, 0, 0)))
    knots = rng.normal(0, 25, (9, 9, 9)).astype(np.float32)
    nib.save(
        nib.Nifti1Image(knots, from_matvec(30 * np.eye(3), (-120,) * 3)),
        fmap / "sub-01_fmapid-auto00000_desc-coeff_fieldmap.nii.gz",
    )
    rows = [f"{rng.normal():.4f}\t{int(at in CENSORED)}" for at in range(FRAMES)]
    confounds = func / f"{STEM}_desc-confounds_timeseries.tsv"
    confounds.write_text("\n".join(["csf\tbad", *rows]) + "\n")
    field = 20 * ndimage.gaussian_filter(rng.standard_normal((*SHAPE, 1, 3)), (2, 2, 2, 0, 0))
    warp = nib.Nifti1Image(field.astype(np.float32), AFFINE)
    warp.header.set_intent("vector")
    nib.save(warp, folder / "warp.nii.gz")

    labels = np.zeros(SHAPE, np.int16)
    labels[3:5, 3:5, 2:4], labels[3:5, 13:15, 2:4], labels[5:7, 6:9, 3:6] = 1, 2, 3
    nib.save(nib.Nifti1Image(labels, AFFINE), folder / "labels.nii")
    cleaning = {"atlas": folder / "labels.nii", "confounds": confounds, "censor": "bad"}
    ways = {
        "plain": {},
        "realigned": {"realign": True},
        "warped": {"motion": motion, "transform": [coregistration, folder / "warp.nii.gz"]},
        "unwarped": {"fmriprep": folder / "fmriprep", "space": "T1w"},
    }
    return run, {name: cleaning | {"confound_columns": "csf"} | own for name, own in ways.items()}


def dense_thermal(audit):
    """O Γ Oᵀ for the mean frame, with the whole of O from the chain's transpose."""
    chain = audit.chain
    frames, regions = chain.output_space.shape
    units = np.eye(frames * regions).reshape(-1, frames, regions)
    rows = chain.T.apply(units).real.reshape(-1, np.prod(SHAPE))
    weighted = rows @ sparse.csr_array(audit.noise.to_dense())
    one, other = (each.reshape(frames, regions, -1) for each in (weighted, rows))
    return (one @ other.mT).sum(axis=0) / (frames - 1)


@pytest.mark.parametrize(
    ("way", "options"),
    [
        ("plain", {"slice_timing": True, "global_signal": True, "high_pass": 0.02, "drop": 2}),
        ("realigned", {"detrend": True}),
        ("warped", {"smooth": 6, "low_pass": 0.12}),
        ("unwarped", {"smooth": 5, "slice_timing": True, "global_signal": True, "drop": 1}),
    ],
)
def test_the_chain_gives_the_time_series_and_the_induced_covariance(subject, way, options):
    run, ways = subject
    audit = analysis.audit_run(run, **ways[way], **options)
    assert not set(CENSORED) & set(audit.time_series.time.values)
    series = nib.load(run).get_fdata().T
    np.testing.assert_allclose(audit.chain.apply(series).real, audit.time_series, atol=2e-4)
    tests = audit.connectivity
    induced = tests.induced.values * np.outer(tests.observed_std, tests.observed_std)
    # Two poses hold all of this motion, but pulling weights back drops the spline's ripples.
    assert_close(induced, dense_thermal(audit), 1e-5 if way == "plain" else 0.01)
    assert tests.induced.values[0, 1] > 0.1, "the first two regions are aliases"


def test_aliased_pairs_have_the_observed_correlation_that_was_tested(subject):
    run, ways = subject
    audit = analysis.audit_run(run, **ways["realigned"])
    assert_close(audit.pairs.observed.values, audit.connectivity.observed.values)


class Known(analysis.NoiseModel):
    obtained = "exact"
    variance = variance_error = None

    def __init__(self, shape):
        root = np.random.default_rng(0).standard_normal((np.prod(shape),) * 2)
        self.matrix = root @ root.T
        self.variance = np.diag(self.matrix).reshape(shape)

    def rows(self, weights):
        return (weights.reshape(len(weights), -1) @ self.matrix).reshape(weights.shape)

    def error(self, compute, induced, products, degrees):
        return 0 * induced


def test_noise_through_any_step_within_a_frame_is_the_sandwich():
    space = am.Space(slice=2, y=5, x=4)
    noise = Known(space.shape)
    step = am.Sampling(space, "y", [0, 2, 3]) @ am.GaussianSmoothing(space, 2)
    matrix = step.apply(np.eye(space.size).reshape(-1, *space.shape)).real.reshape(space.size, -1)
    expected = matrix.T @ noise.matrix @ matrix
    carried = noise.through(step)
    assert carried.obtained == "exact"
    assert_close(carried.to_dense(), expected, 2e-3)
    assert_close(carried.variance.ravel(), np.diag(expected), 2e-3)
    assert_close(carried.rows(np.ones((1, 2, 3, 4))).ravel(), expected.sum(axis=0), 2e-3)
    with pytest.raises(am.InputError, match="images of shape"):
        carried.through(step)


def test_poses_that_stand_in_for_frames_are_not_called_exact():
    space = am.Space(time=3, slice=2, y=5, x=4)
    points = np.indices(space.shape[1:])
    motion = np.stack([from_matvec(np.eye(3), (0, shift, 0)) for shift in (0, 0.1, 0.5)])
    noise = Known(space.shape[1:])
    assert noise.through(am.Resampling(space, points)).obtained == "exact"
    assert noise.through(am.Resampling(space, points, motion)).obtained == "sampled"


def test_one_pose_stands_for_a_step_of_under_half_a_voxel_to_a_few_percent():
    space = am.Space(time=8, slice=1, y=12, x=4)
    motion = np.stack([from_matvec(np.eye(3), (0, 0.4 * (at > 4), 0)) for at in range(8)])
    weights = np.pad(np.ones((2, 2)), [(5, 5), (1, 1)]).reshape(1, -1)
    chain = am.RegionMeans(space, weights) @ am.Resampling(space, np.indices((1, 12, 4)), motion)
    white = Known(space.shape[1:])
    white.matrix = np.eye(48)
    exact = (chain.T.apply(np.eye(8)[..., None]).real ** 2).sum() / 8
    assert len(passage_of(chain, white.shape).poses) == 1
    assert white.through(chain).variance[0] == pytest.approx(exact, rel=0.05)


def test_weights_that_differ_only_in_their_rows_are_pulled_back_apart():
    space = am.Space(slice=1, y=4, x=4)
    passage = passage_of(am.Resampling(space, np.indices(space.shape), order=1), space.shape)
    for starts in ([0, 1, 3], [0, 2, 3]):
        weights = sparse.csr_array((np.ones(3), [1, 5, 9], starts), (2, space.size))
        assert_close(passage.pulled(weights)[0].toarray(), weights.toarray())


def test_signed_weights_give_the_contrast_of_their_regions(subject):
    run, ways = subject
    audit = analysis.audit_run(run, atlas=ways["plain"]["atlas"], smooth=5)
    results = audit._results
    [plain] = results.regional
    contrasts = np.array([[1.0, -1, 0], [0, -2, 1]])
    weights = sparse.csr_array(contrasts @ plain.series.regions.weights)
    cleaned = clean(results.run.noisy, plain.cleaned.grid, plain.cleaned.cleaning)
    signed = measure_regions(cleaned, Regions(("1 - 2", "3 - 2 - 2"), weights))
    assert_close(signed.time_series, plain.series.time_series @ contrasts.T, 1e-5)
    assert_close(signed.thermal, contrasts @ plain.series.thermal @ contrasts.T, 5e-3)
    assert np.isfinite(judge_regions(signed, cleaned.spectra, cleaned.noisy).p[0, 1])


SOME_SETTINGS = st.fixed_dictionaries(
    {},
    optional={
        "smooth": st.just(6.0),
        "interpolation": st.sampled_from(["linear", "nearest"]),
        "slice_timing": st.just(True),
        "drop": st.integers(1, 3),
        "detrend": st.just(True),
        "high_pass": st.just(0.02),
        "global_signal": st.just(True),
        "cleaning": st.just("xcp-d"),
        "tr": st.just(2.5),
        "accelerate": st.just(2),
    },
)


@pytest.mark.parametrize("way", ["plain", "realigned", "warped", "unwarped"])
@settings(max_examples=2, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(options=SOME_SETTINGS)
def test_a_saved_audit_answers_as_the_live_one(subject, tmp_path_factory, way, options):
    run, ways = subject
    folder = tmp_path_factory.mktemp("saved")
    live = analysis.audit_run(run, **ways[way], **options)
    live.save(folder / "out")
    saved = analysis.load(folder / "out")
    for seed in ({"voxel": (4, 4, 3)}, {"mm": (1, 18, 3)}):
        one, other = live.seed(**seed), saved.seed(**seed)
        assert one.voxel == other.voxel
        for name, values in one.connectivity.items():
            np.testing.assert_allclose(other.connectivity[name], values, atol=1e-6, err_msg=name)
    series = nib.load(run).get_fdata().T
    np.testing.assert_allclose(saved.chain.apply(series).real, live.time_series, atol=2e-4)

    nulls = [
        each.save_null(folder / f"{n}.nii.gz", frames=3) for n, each in enumerate((live, saved))
    ]
    assert_close(*(nib.load(each).get_fdata() for each in nulls))
    sidecars = [json.loads((folder / f"{n}.json").read_text()) for n in range(2)]
    assert sidecars[0] == sidecars[1]
    assert sidecars[1]["RepetitionTime"] == options.get("tr", 2.0)
    assert sidecars[1].get("ParallelReductionFactorInPlane") == options.get("accelerate")


def test_a_later_seed_has_every_file_of_the_first_and_all_are_declared(subject, tmp_path, cli):
    run, ways = subject
    audit = analysis.audit_run(run, **ways["unwarped"], seed_mm=(1, 18, 3))
    audit.save(tmp_path)
    cli("seed", tmp_path, "--seed-mm", "1,18,3")
    written = {each.name for each in tmp_path.iterdir()}
    first = {each for each in written if "seed-1" in each}
    assert any("space-T1w" in each for each in first)
    assert {each.replace("seed-1", "seed-2") for each in first} <= written
    owned = names.owned_by(names.stem_of(run.name))
    assert [each for each in written if not re.fullmatch(owned, each)] == []


def test_the_manual_lists_the_declared_outputs():
    page = Path(__file__).parents[2] / "docs" / "outputs.md"
    assert outputs.as_markdown() in page.read_text("utf-8"), "Run `python -m docs.list_outputs`."


def test_a_saved_audit_warns_where_replicas_stand_in_for_its_chain(tmp_path):
    def doubled(space):
        return am.as_operator(lambda image: 2 * image, lambda image: 2 * image, space)

    recon.simulate(tmp_path / "run.h5", recon.Simulation(matrix=(24, 24), coils=4, frames=4))
    for after, count in (None, 0), (doubled, 1):
        audit = analysis.audit_run(tmp_path / "run.h5", after=after, replicas=25)
        audit.save(tmp_path / "out", overwrite=True)
        warnings = analysis.load(tmp_path / "out").warnings
        assert len(warnings) == count and all("error of about 0.20" in each for each in warnings)
        summary = json.loads((tmp_path / "out/run_summary.json").read_text())
        assert set(warnings) <= set(summary["warnings"])
