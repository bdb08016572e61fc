"""The chain is chosen and proved by fMRIPrep's series, whatever the files are called."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage

import analysis
from ammust import InputError
from analysis.files.tables import write_table
from analysis.preprocessing.atlas_fit import fit_atlas, head_of
from analysis.preprocessing.checking import check_steps
from analysis.preprocessing.fmriprep import files_of_run
from analysis.preprocessing.realignment import motion_table, parameters
from analysis.preprocessing.steps import spatial_steps
from analysis.preprocessing.unwarping import readout_time
from analysis.regions.choices import check_same_subject
from analysis.timeseries.image_file import ImageFile
from analysis.timeseries.image_series import ImageSeries
from tests.analysis import small_subject as small
from tests.analysis.small_subject import RUN, SPACE, Subject, rigid, save, write_itk, write_json

slow = pytest.mark.slow


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return Subject(tmp_path_factory.mktemp("subject")).write()


@pytest.fixture
def subject(original, tmp_path):
    return Subject(shutil.copytree(original.folder, tmp_path / "copy"))


def planned(subject, **options):
    image = ImageFile(subject.bold)
    usual = {"fmriprep": subject.results, "atlas": subject.atlas}
    settings = analysis.Settings().changed(**usual | options)
    about = image.space, image.geometry, image.frames, image.sidecar
    return spatial_steps(image.name, settings, *about, is_raw=False)


def checked(subject, **options):
    image = ImageFile(subject.bold)
    return check_steps(planned(subject, **options), ImageSeries(image), image.geometry)


def proved(subject, **options):
    """The record of a chain that is reproduced exactly, and without a warning."""
    result = checked(subject, **options)
    check = result.checks[0]
    assert check.record["verdict"] == "reproduced" and check.record["misfit_voxels"] < 0.01
    assert not (check.withholds or check.warnings or result.motion.warnings)
    unwarping = result.spatial.unwarping
    assert bool(unwarping) == bool(check.record["field_map"])
    assert bool(unwarping and unwarping.has_jacobian) == check.record["jacobian"]
    return check.record


def test_right_files_are_proved_at_the_first_try_also_after_slice_timing(subject):
    assert proved(subject)["misfit_of_changes"] < 1e-3
    subject.preprocess(slice_timing=True)
    assert proved(subject)["chains_tried"] == 1


@pytest.mark.parametrize(
    ("field", "jacobian"), [(True, False), pytest.param(False, False, marks=slow)]
)
def test_the_series_says_whether_a_field_map_and_its_jacobian_were_used(subject, field, jacobian):
    subject.preprocess(field, jacobian)
    record = proved(subject)
    assert (bool(record["field_map"]), record["jacobian"]) == (field, jacobian)


@slow
def test_the_series_chooses_among_transforms_and_sources_come_first(subject):
    right = subject.results / "sub-01/ses-b/anat" / subject.template.name.replace("_f", "_ses-b_f")
    write_itk(right, small.NORMALISATION)
    write_itk(subject.template, rigid((0, 0, 1), (1, 0, 0)) @ small.NORMALISATION)
    assert proved(subject)["transforms"][1] == right.name
    assert checked(subject).spatial.target.route[1] == right
    sources = [f"bids::sub-01/func/{each.name}" for each in (subject.coreg, subject.to_field)]
    sources.append(f"bids::{right.relative_to(subject.results)}")
    write_json(subject.series.with_suffix(".json"), Sources=sources)
    assert proved(subject)["chains_tried"] == 1
    subject.series.unlink()
    right.rename(subject.anat / right.name.replace("ses-b", "acq-b"))
    assert "could be this run's" in checked(subject).checks[0].warnings[0]


def test_a_transform_in_a_linked_dataset_is_found(subject):
    (subject.folder / "anatomy").mkdir()
    moved = subject.template.rename(subject.folder / "anatomy" / subject.template.name)
    write_json(subject.results / "dataset_description.json", DatasetLinks={"anat": "../anatomy"})
    write_json(subject.series.with_suffix(".json"), Sources=[f"bids:anat:{moved.name}"])
    assert planned(subject).target.route[1].resolve() == moved
    assert moved in [each.resolve() for each in files_of_run(subject.results, subject.bold.name)]


def _rescale(subject):
    save(subject.series, 1.5 * nib.load(subject.series).get_fdata().copy(), small.GRID)


def _reverse(subject):
    save(subject.series, nib.load(subject.series).get_fdata().copy()[..., ::-1], small.GRID)


def _filter(subject, weights):
    """The windows' means hardly show it."""
    values = nib.load(subject.series).get_fdata().copy()
    save(subject.series, ndimage.convolve1d(values, weights, mode="nearest"), small.GRID)


def test_a_series_with_less_noise_than_the_run_gets_a_warning(subject):
    _filter(subject, [0, 0.6, 0.4])
    check = checked(subject).checks[0]
    assert check.record["noise_kept"] == pytest.approx(0.6**2 + 0.4**2, abs=0.05)
    assert "corrects too much" in check.warnings[0] and not check.withholds


FAULTS = {
    "desc-coreg_xfm.txt, or else": lambda s: write_itk(s.coreg, rigid((0, 2, 1), (0, 1, 3))),
    "fault is sub-01_from-T1w": lambda s: write_itk(
        s.template, small.NORMALISATION @ np.diag([1.08, 0.94, 1.05, 1])
    ),
    "hmc_xfm.txt, which": lambda s: write_itk(s.motion, *small.random_motion(5, 0.2)),
    "the field map sub-01_fmapid": lambda s: save(s.field, small.random_field(3) / 2, small.KNOTS),
    "field map that is missing": lambda s: (s.to_field.unlink(), shutil.rmtree(s.fmap)),
    "1.5 times the run": _rescale,
    "not their changes over time": _reverse,
    "made from a denoised run": lambda s: _filter(s, [0.25, 0.5, 0.25]),
}


@pytest.mark.parametrize(
    "fault", [pytest.param(each, marks=[slow] if at else []) for at, each in enumerate(FAULTS)]
)
def test_a_wrong_file_is_named(subject, fault):
    FAULTS[fault](subject)
    check = checked(subject).checks[0]
    assert check.withholds and fault in check.warnings[0]


@pytest.mark.parametrize(("seed", "verdict"), [(0, "fits"), (5, "does not fit")])
def test_the_confounds_must_follow_the_runs_motion_in_any_convention(subject, seed, verdict):
    inverses = np.linalg.inv(small.random_motion(seed))
    table = motion_table(parameters(inverses, np.array([20.0, -30, 10]))[:, [1, 0, 2, 5, 4, 3]])
    write_table(subject.func / f"{RUN}_desc-confounds_timeseries.tsv", table.columns, table.rows)
    check = checked(subject, strategy="24P").checks[-1]
    assert (check.name, check.record["verdict"]) == ("confounds", verdict)
    assert bool(check.warnings) == (verdict != "fits")


@slow
def test_a_series_in_another_space_proves_the_chain_too(subject):
    subject.preprocess(jacobian=False)
    assert proved(subject, space="T1w")["file"] == subject.series.name


def test_without_a_series_the_records_decide_on_the_jacobian(subject):
    def has_jacobian(*suffixes):
        write_json(
            subject.about_field, RawSources=[f"/data/sub-01_{each}.nii" for each in suffixes]
        )
        return planned(subject).unwarping.has_jacobian

    subject.series.unlink()
    assert checked(subject).checks[0].record["verdict"] == "cannot tell"
    assert has_jacobian("dir-AP_sbref", "dir-PA_bold") and has_jacobian("epi", "bold")
    assert not has_jacobian("phasediff", "magnitude1") and not has_jacobian("T1w", "bold")
    subject.describe_version("24.1.1")
    assert has_jacobian("phasediff")
    (log := subject.results / "sub-01/log/20260101-120000_a/fmriprep.toml").parent.mkdir(
        parents=True
    )
    log.write_text('[workflow]\nignore = ["fmap-jacobian"]')
    assert not has_jacobian("epi", "epi")
    log.write_text('[environment]\nversion = "25.1.0"\n[workflow]\nforce = ["fmap-jacobian"]')
    assert has_jacobian("phasediff")
    log.write_text('[workflow]\nignore = ["fieldmaps"]')
    assert planned(subject).unwarping is None


@slow
def test_the_field_map_of_versions_before_23_2(subject):
    subject.preprocess(jacobian=False)
    subject.to_field.unlink()
    subject.rename(("from-orig", "from-scanner"), ("from-boldref", "from-scanner"))
    subject.describe_version("23.1.4")
    assert proved(subject)["field_map"] == subject.field.name
    subject.series.unlink()
    assert "Nothing says whether the field map" in checked(subject).checks[0].warnings[0]
    write_json(subject.about_field, IntendedFor=[f"func/{RUN}_bold.nii.gz"])
    result = checked(subject)
    assert result.spatial.unwarping and "approximate" in result.checks[0].warnings[0]


@pytest.mark.parametrize("level", [pytest.param(None, marks=slow), "subject"])
def test_the_names_after_version_25(subject, level):
    if level:
        subject.coreg.unlink()
        first = rigid((1, 2, 0), (0, -3, 1))
        write_itk(subject.coreg.with_name(subject.coreg.name.replace("T1w", level)), first)
        shared = subject.func / f"sub-01_from-{level}_to-T1w_mode-image_desc-coreg_xfm.txt"
        write_itk(shared, np.linalg.inv(first) @ small.COREGISTRATION)
    subject.rename(("-boldref", "-run"), ("desc-hmc_boldref", "space-orig_desc-hmc_boldref"))
    assert len(proved(subject)["transforms"]) == (3 if level else 2)


def test_a_template_with_cohorts(subject):
    subject.rename((f"to-{SPACE}", "to-MNIInfant+2"), (SPACE, "MNIInfant_cohort-2"))
    [atlas] = subject.folder.glob("tpl-*")
    for space in None, "MNIInfant+2", "MNIInfant:cohort-2", "MNIInfant":
        steps = planned(subject, atlas=atlas, space=space)
        assert steps.target.name == "MNIInfant+2" and steps.preprocessed and steps.mask.any()


def test_files_that_datalad_has_not_fetched(subject):
    subject.rename((f"{SPACE}_desc", f"{SPACE}_res-2_desc"))
    [series] = subject.func.glob("*preproc_bold.nii")
    series.with_name(series.name.replace("res-2", "res-1")).symlink_to("../annex/nothing")
    assert planned(subject).preprocessed.path == series
    series.write_text("/annex/objects/MD5E-s100--0.nii\n")
    steps = planned(subject)
    assert steps.preprocessed is None and "has not been fetched" in steps.fmriprep.warnings[0]
    for path in subject.field, subject.template, subject.motion:
        path.unlink()
        path.symlink_to("../annex/nothing")
        with pytest.raises(InputError, match=f"{path.name} only points.*datalad get"):
            planned(subject)


@pytest.mark.parametrize("kind", ["reference", "mask", "field", "series", "template"])
def test_a_damaged_file_gives_a_message(subject, kind):
    path = getattr(subject, kind)
    for content in path.read_bytes()[: path.stat().st_size // 2], b"", b"no image" * 99:
        path.write_bytes(content)
        with pytest.raises(InputError, match=path.name):
            checked(subject)


def test_the_readout_time_from_other_fields(subject):
    subject.describe_run(EffectiveEchoSpacing=small.READOUT_TIME / (small.SHAPE[1] - 1))
    assert planned(subject).unwarping.seconds == pytest.approx(-small.READOUT_TIME)
    subject.describe_run()
    with pytest.raises(InputError, match="TotalReadoutTime or EffectiveEchoSpacing"):
        planned(subject)
    # The examples of SDCFlows' manual.
    philips = {"WaterFatShift": 9.2227266, "EPIFactor": 35, "ImagingFrequency": 127.7325}
    assert readout_time(philips, 90) == pytest.approx(0.05251, abs=1e-5)
    fields = {"EchoSpacing": 0.00119341, "ParallelReductionFactorInPlane": 2}
    assert readout_time(fields, 90) == pytest.approx(0.05251, abs=1e-5)


def test_the_preprocessed_series_is_refused_as_the_run(subject):
    subject.bold = subject.bold.rename(subject.func / f"{RUN}_desc-preproc_bold.nii")
    with pytest.raises(InputError, match="Give the unprocessed run"):
        planned(subject)


def test_an_atlas_without_a_space_in_its_name(subject):
    labels = nib.load(subject.atlas).get_fdata().copy()
    anatomy = small.NORMALISATION @ small.GRID

    def steps_for(name):
        return planned(subject, atlas=save(subject.folder / name, labels, anatomy))

    assert steps_for("sub-01_desc-aparcaseg_dseg.nii").target.name == "T1w"
    assert "Nothing says in which space" in steps_for("labels.nii").fmriprep.warnings[0]
    save(subject.anat / "sub-01_desc-brain_mask.nii", labels, anatomy)
    assert steps_for("labels.nii").target.name == "T1w"
    with pytest.raises(InputError, match="different spaces"):
        planned(subject, atlas=[subject.atlas, subject.folder / "labels.nii"])


def test_spheres_in_an_anatomy_far_from_the_origin(subject):
    far = np.array([290, -460, -120])
    write_itk(subject.coreg, rigid((0, 0, 0), -far))
    target = planned(subject, atlas=None, spheres=[far], space="T1w").target
    middle = apply_affine(target.geometry.affine, np.divide(target.space.shape[::-1], 2))
    assert np.linalg.norm(middle - far) < 20


def _as_afni(path, matrices, affine, cardinal):
    turn = small.LPS @ cardinal @ np.linalg.inv(affine)
    np.savetxt(path, (turn @ matrices @ np.linalg.inv(turn))[:, :3].reshape(-1, 12))


MISREADINGS = {
    "inverted": np.linalg.inv,
    "reversed": lambda matrices: matrices[::-1],
    "still": lambda matrices: np.tile(np.eye(4), (len(matrices), 1, 1)),
    "in the other handedness": lambda matrices: small.LPS @ matrices @ small.LPS,
    "one wild frame": lambda m: np.concatenate([m[:17], [rigid((0, 0, 0), (3, 0, 0))], m[18:]]),
}


@slow
@pytest.mark.parametrize("change", MISREADINGS)
def test_motion_matrices_must_make_the_frames_more_alike(subject, change):
    write_itk(subject.motion, *MISREADINGS[change](small.random_motion(0)))
    result = checked(subject, fmriprep=None, motion=subject.motion)
    assert "misses the motion" in result.motion.warnings[0]


def test_afnis_motion_of_a_tilted_run(subject):
    cardinal = from_matvec(np.diag([-5.0, 5, 5]), subject.affine[:3, 3])
    _as_afni(
        path := subject.folder / "a.aff12.1D", small.random_motion(0), subject.affine, cardinal
    )
    result = checked(subject, fmriprep=None, motion=path)
    np.testing.assert_allclose(result.motion.matrices, small.random_motion(0), atol=1e-4)
    assert result.motion.check.given < result.motion.check.unmoved / 2
    assert not result.motion.warnings


def test_how_regions_lie_on_a_head(original):
    points = small.points_of(original.affine, small.SHAPE)
    head = head_of(small.head(points).T)
    brain = points[small.head(points) > 450]

    def fit(chosen, move):
        places = apply_affine(np.linalg.inv(original.affine) @ move, chosen)[:, ::-1]
        return fit_atlas(places, head, original.affine)

    assert fit(brain, np.eye(4)).described()["verdict"] == "fits"
    moved = fit(brain, rigid((0, 0, 0), (8, 8, 0)))
    assert "rigid move" in moved.fault and moved.move_mm == pytest.approx(11.3, abs=2.5)
    core = brain[np.linalg.norm(brain, axis=1) < 15]
    assert fit(core, rigid((0, 0, 0), (8, 8, 0))).described()["verdict"] == "cannot tell"
    assert "outside" in fit(core, rigid((0, 0, 0), (44, 0, 0))).fault


@slow
def test_a_whole_audit_records_shows_and_withholds(subject, cli, no_pictures):
    def audit(name, *options):
        cli("audit", subject.bold, "-o", subject.folder / name, "--atlas", subject.atlas, *options)
        summary = json.loads((subject.folder / name / f"{RUN}_bold_summary.json").read_text())
        page = (subject.folder / name / f"{RUN}_bold_report.html").read_text()
        return summary, page, [each.name for each in (subject.folder / name).iterdir()]

    summary, page, _ = audit("right", "--fmriprep", subject.results, "--strategy", "24P")
    verdicts = [each["verdict"] for each in summary["checks"].values()]
    assert verdicts == ["reproduced", "fits", "fits", "cannot tell"] and summary["connectivity"]
    assert "Where the regions lie" in page and len(summary["pipeline"]["confounds"]) == 24

    write_itk(subject.coreg, rigid((0, 0, 0), (9, 9, 0)))
    summary, _, names = audit("wrong", "--fmriprep", subject.results)
    assert summary["connectivity"] is None and subject.coreg.name in " ".join(summary["warnings"])
    assert not [each for each in names if "corrected" in each or "disattenuated" in each]

    subject.atlas = subject.atlas.rename(subject.folder / "parcels.nii")
    summary, page, _ = audit("unregistered", "--realign")
    assert any("register them to this run" in each for each in summary["warnings"])
    assert "They do not seem to lie on this head" in page


@slow
def test_spheres_after_the_minimal_level_and_the_older_key_of_dcm2niix(subject):
    subject.series.unlink()
    subject.mask.unlink()
    subject.describe_run(TotalReadoutTime=small.READOUT_TIME, ParallelReductionOutOfPlane=2)
    spheres = [(0, 10, 8), (0, -30, 8)]
    audit = analysis.audit_run(subject.bold, fmriprep=subject.results, spheres=spheres, radius=6)
    assert audit.connectivity.observed.shape == (2, 2)
    assert any("second phase axis" in each for each in audit.summary["warnings"])


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["a1Warp.nii.gz", "a0GenericAffine.mat"], "must come before"),
        (["a0GenericAffine.mat", "a1InverseWarp.nii.gz"], "not with its 1InverseWarp"),
        (["a1Warp.nii.gz", "b0GenericAffine.mat"], "does not exist"),
    ],
)
def test_ants_files_in_a_wrong_order_or_direction_are_refused(subject, names, message):
    with pytest.raises(InputError, match=message):
        planned(subject, fmriprep=None, transform=[subject.folder / each for each in names])


def test_another_subjects_own_atlas_is_refused(subject):
    other = subject.atlas.rename(subject.folder / "sub-02_desc-aparcaseg_dseg.nii")
    with pytest.raises(InputError, match="space of sub-02, and the run is of sub-01"):
        analysis.audit_run(subject.bold, fmriprep=subject.results, atlas=other)
    for name in "sub-1_dseg.nii", f"sub-02_space-{SPACE}_dseg.nii":
        check_same_subject(analysis.Settings(atlas=name), subject.bold.name)


def test_two_repetition_times_get_a_warning(subject):
    image = nib.load(subject.bold)
    image.header.set_xyzt_units("mm", "sec")
    values = image.get_fdata().copy()
    for step, count in (1, 0), (2, 0), (2.5, 1):
        image.header["pixdim"][4] = step
        nib.Nifti1Image(values, image.affine, image.header).to_filename(subject.bold)
        warnings = analysis.audit_run(subject.bold).summary["warnings"]
        assert sum("repetition time of 2 s" in each for each in warnings) == count
