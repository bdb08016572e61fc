"""A task from k-space or from images to its maps, suspects, files and report."""

import json
import warnings

import nibabel as nib
import numpy as np
import pytest

import analysis
import recon
from analysis.files.tables import read_table
from analysis.task.clusters import find_clusters
from analysis.task.suspects import on_aliases
from recon.data.haemodynamics import bold_response
from tests.support import assert_close

RUN = {"matrix": 32, "frames": 120, "snr": 250, "networks": 0, "task": True}
IN_PLANE = RUN | {"acceleration": 4}
MULTIBAND = RUN | {"acceleration": 1, "multiband": 4, "slices": 4, "slice_thickness": 25}
REGULARISED = {"method_settings": {"tikhonov": 0.3}}
SPHERES = {"patch": (34, -34, 0), "alias": (34, 26, 0), "other": (-40, 0, 0)}


def simulated(folder, settings):
    """The arguments of its audit, and the voxels that truly respond."""
    with np.load(recon.simulate(folder / "run.h5", recon.Simulation(**settings))) as truth:
        is_true = truth["activation"] > 0
    return {"path": folder / "run.h5", "events": folder / "run_events.tsv"}, is_true


def aliases_of(is_true):
    """Rows a quarter of the field of view apart, in any slice."""
    rows = [np.roll(is_true.any(axis=0), shift, axis=0) for shift in (0, 8, 16, 24)]
    return np.any(rows, axis=0) & ~is_true


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return simulated(tmp_path_factory.mktemp("task"), IN_PLANE | {"task_voxel": (12, 21, 0)})


@pytest.mark.parametrize(
    ("settings", "patches"),
    [
        pytest.param(IN_PLANE, [(12, 21, 0)], marks=pytest.mark.slow),
        (IN_PLANE, [(12, 21, 0), (12, 13, 0)]),
        pytest.param(MULTIBAND, [(12, 21, 2)], marks=pytest.mark.slow),
        (MULTIBAND, [(12, 21, 2), (12, 13, 1)]),
    ],
)
def test_copies_are_flagged_and_true_activation_is_not(tmp_path, settings, patches):
    arguments, is_true = simulated(tmp_path, settings | {"task_voxel": patches})
    activation = analysis.audit_run(**arguments, contrast="faces", **REGULARISED).activation
    maps = activation.maps.sel(contrast="faces")
    is_copy = (maps.q.values < 0.05) & aliases_of(is_true)
    is_flagged = maps.leakage_could_explain.values
    assert is_copy.sum() >= 10 and (maps.q.values[is_true] < 0.05).all()
    assert is_flagged[is_copy].mean() >= 0.9
    assert is_flagged[is_true].mean() <= 0.1

    clusters = activation.clusters()
    suspects = clusters.isel(cluster=clusters.suspect_voxels.values > 0)
    assert is_true[*(suspects[f"source_{axis}"].values.astype(int) for axis in "kji")].all()


def test_a_reconstruction_that_does_not_leak_has_no_suspects_and_the_true_effect(run):
    arguments, is_true = run
    maps = analysis.audit_run(**arguments).activation.maps
    assert list(maps.contrast) == ["faces", "houses"]
    assert not maps.leakage_could_explain.any()
    for name in ("effect", "complex_effect"):
        assert maps[name].values[:, is_true].mean(axis=1) == pytest.approx([5, 0], abs=0.4)
    assert np.median(maps.thermal_share.values[:, maps["mask"]]) > 0.9


@pytest.mark.slow
def test_the_chain_gives_the_effects_through_motion_smoothing_and_censoring(tmp_path):
    settings = RUN | {"frames": 60, "acceleration": 2, "slices": 2, "motion": 3}
    arguments, _ = simulated(tmp_path, settings)
    steps = {"realign": True, "smooth": 9, "slice_timing": True, "drop": 3, "censor": 0.6}
    audit = analysis.audit_run(**arguments, **steps, global_signal=True, high_pass=0.01)
    assert audit.summary["pipeline"]["censored"]
    scan = recon.read(arguments["path"])
    magnitudes = np.abs(recon.Sense().fit(scan).reconstruct(scan).values)
    maps = audit.activation.maps
    assert_close(audit.activation.chain.apply(magnitudes).real, maps.effect.values, 1e-3)
    head = maps["mask"].values
    assert np.corrcoef(maps.z.values[0, head], maps.complex_z.values[0, head])[0, 1] > 0.95


@pytest.mark.slow
def test_a_wandering_phase_is_named(tmp_path):
    arguments, _ = simulated(tmp_path, RUN | {"frames": 60, "acceleration": 2, "phase_drift": 1.5})
    for drift in (False, True):
        found = analysis.audit_run(**arguments, drift=drift).summary["warnings"]
        assert any("phase is not constant" in each for each in found) != drift


@pytest.mark.slow
def test_regressing_the_task_removes_its_connection_and_is_saved(run, tmp_path, no_pictures):
    arguments, _ = run
    options = arguments | REGULARISED | {"spheres": SPHERES, "radius": 12, "contrast": "faces"}
    plain, regressed = (analysis.audit_run(**options, regress_task=each) for each in (False, True))
    assert plain.connectivity.corrected.sel(region_a="patch", region_b="alias") > 0.7
    assert abs(regressed.connectivity.corrected.sel(region_a="patch", region_b="alias")) < 0.25
    assert_close(regressed.activation.maps.z.values, plain.activation.maps.z.values, 1e-6)

    regions = plain.activation.regions.sel(contrast="faces")
    assert (regions.q < 0.05).values.tolist() == [True, True, False]
    assert (regions.suspect_share > 0.5).values.tolist() == [False, True, False]

    regressed.save(tmp_path)
    live, saved = (each.seed((12, 21, 0)) for each in (regressed, analysis.load(tmp_path)))
    assert_close(saved.connectivity.observed.values, live.connectivity.observed.values, 1e-4)
    assert plain.seed((12, 21, 0)).connectivity.observed[0, 13, 12] > 0.4
    assert abs(saved.connectivity.observed[0, 13, 12]) < 0.4


def test_the_command_writes_nilearns_names_and_replaces_them(run, cli, tmp_path):
    arguments, is_true = run
    events = tmp_path / "events.tsv"
    events.write_text(arguments["events"].read_text().replace("houses", "<b>houses"))
    command = ["audit", arguments["path"], "-o", tmp_path / "out", "--events", events]
    options = ["--set", "tikhonov=0.3", "--contrast", "seen = faces - <b>houses"]
    assert "Leakage could explain" in cli(*command, *options).stdout

    stem = tmp_path / "out" / "run_contrast-seen"
    z, flags = (
        np.asarray(nib.load(f"{stem}_stat-{name}_statmap.nii.gz").dataobj).T
        for name in ("z", "leakageCouldExplain")
    )
    assert z[is_true].min() > 5 and flags[aliases_of(is_true)].sum() >= 10
    notes = [row[-1] for row in read_table(f"{stem}_clusters.tsv").rows]
    assert notes[:2] == ["", "Leakage from cluster 1 could explain it."]
    summary = json.loads((tmp_path / "out" / "run_summary.json").read_text())
    assert summary["task"]["contrasts"]["seen"]["suspect_voxels"] == flags.sum()
    report = (tmp_path / "out" / "run_report.html").read_text()
    assert "The z map of faces - &lt;b&gt;houses" in report and "<b>houses" not in report

    assert "no condition" in cli(*command, "--overwrite", "--contrast", "cars", status=2).stderr
    cli(*command, "--overwrite", "--regress-task")
    assert not list((tmp_path / "out").glob("*contrast*"))


def test_the_effect_of_a_map_is_in_percent_of_the_brightness_under_it(tmp_path):
    events = {"onset": [10, 50, 90], "duration": [15] * 3, "trial_type": ["go"] * 3}
    response = bold_response(np.arange(60) * 2.0 + 1, *np.array([[10, 50, 90], [15] * 3, [1] * 3]))
    maps = np.zeros((20, 20, 1, 3), np.float32)
    maps[4:8, 4:8, 0, 0] = 3
    maps[4:8, 12:16, 0, 0] = -3
    maps[11:15, 5:9, 0, 1] = 0.5
    maps[10:16, 4:10, 0, 2] = 1
    series = np.zeros((20, 20, 1, 60))
    series[2:18, 2:18] = 1000
    series *= 1 + (np.sign(maps) @ [0.04, 0.02, 0])[..., None] * response
    series = np.abs(series + np.random.default_rng(0).normal(0, 2, series.shape))
    nib.save(nib.Nifti1Image(series, np.eye(4)), tmp_path / "bold.nii")
    nib.save(nib.Nifti1Image(maps, np.eye(4)), tmp_path / "maps.nii")
    options = {"events": events, "tr": 2.0, "atlas": tmp_path / "maps.nii"}
    regions = analysis.audit_run(tmp_path / "bold.nii", **options).activation.regions
    assert regions.effect.values[0] == pytest.approx([4, 2, 0], abs=0.1)


def test_images_only_say_what_lies_on_an_alias(tmp_path):
    settings = RUN | {"matrix": 48, "acceleration": 3, "frames": 150}
    arguments, is_true = simulated(tmp_path, settings | {"task_voxel": (18, 32, 0)})
    scan = recon.read(arguments["path"])
    series = np.abs(recon.Sense().fit(scan).reconstruct(scan).values)
    response = series[:, is_true].mean(axis=1) / series[:, is_true].mean() - 1
    series[:, 0, 14:18, 16:20] *= 1 + 0.5 * response[:, None, None]
    series[:, 0, 22:26, 28:32] *= 1 + 0.5 * response[:, None, None]
    nib.save(nib.Nifti1Image(series.T, scan.geometry.affine), tmp_path / "bold.nii")
    options = {"events": arguments["events"], "contrast": "faces", "tr": 1.0}
    audit = analysis.audit_run(tmp_path / "bold.nii", **options, phase_encoding="j")
    maps, clusters = audit.activation.maps.sel(contrast="faces"), audit.activation.clusters()
    on_alias, elsewhere = maps.cluster.values[0, 16, 18], maps.cluster.values[0, 24, 30]
    assert clusters.note.sel(cluster=on_alias) == "It lies on an alias of cluster 1."
    assert clusters.note.sel(cluster=[1, elsewhere]).values.tolist() == ["", ""]
    assert "leaked_share" not in clusters and "complex_z" not in maps
    assert "could explain" not in repr(audit.activation)


@pytest.mark.slow
def test_a_real_run_gives_nilearns_z(scanner_data, peer_package):
    first_level = peer_package("nilearn.glm.first_level")
    stem = scanner_data / "series" / "siemens_grappa2_oversampled"
    path, events = f"{stem}_bold.nii.gz", f"{stem}_events.tsv"
    contrasts = ["left - right", "both"]
    activation = analysis.audit_run(
        path, events=events, contrast=contrasts, high_pass=0.01
    ).activation
    head = activation.maps["mask"].values
    mask = nib.Nifti1Image(head.T.astype(np.uint8), nib.load(path).affine)
    with warnings.catch_warnings(action="ignore"):
        model = first_level.FirstLevelModel(
            t_r=2, slice_time_ref=0.5, hrf_model="spm", mask_img=mask
        )
        model.fit(path, events)
        expected = [model.compute_contrast(each).get_fdata().T for each in contrasts]
    for z, other in zip(activation.maps.z.values, expected, strict=True):
        assert np.corrcoef(z[head], other[head])[0, 1] > 0.98


def test_a_cluster_that_only_touches_an_alias_is_not_marked():
    z = np.zeros((1, 12, 8))
    z[0, 1, :4], z[0, 7, 3:], z[0, 7, :2] = 9, 5, -4
    clusters = find_clusters(z, z != 0)
    marks = on_aliases(
        clusters, clusters.of(z), z < 99, lambda voxels: (voxels[None] + [0, 6, 0]) % 12
    )
    assert np.argwhere(clusters.image(marks.is_suspect)).tolist() == [[0, 7, 0], [0, 7, 1]]
    assert marks.chance == 11 / 96


def test_the_methods_name_only_what_was_modelled(run):
    def method(**options):
        return analysis.audit_run(**run[0], contrast="faces", **options).summary["task"]["method"]

    assert "linear model with a constant." in method()
    filtered = method(detrend=True, high_pass=0.005)
    assert "with a constant, a linear trend and cosines outside the pass band." in filtered
