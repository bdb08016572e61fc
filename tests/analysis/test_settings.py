"""One description of an audit serves Python, the command line, studies and saved audits."""

import json

import nibabel as nib
import numpy as np
import pytest

import ammust as am
import analysis
import recon
from analysis.files.tables import read_table
from analysis.settings.messages import as_flags

SPHERES = {"front": (0, 60, 0), "back": (0, -60, 0), "side": (50, 0, 0)}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    path = tmp_path_factory.mktemp("settings") / "raw" / "run.h5"
    small = {"matrix": (16, 16), "coils": 4, "calibration_lines": 16}
    recon.simulate(path, recon.Simulation(**small, slices=2, acceleration=2, frames=40, snr=2000))
    return path


def test_parts_become_fields_and_survive_json():
    settings = analysis.Settings().changed(
        pipeline=analysis.Pipeline(detrend=True, high_pass=0.01),
        layout=recon.Layout(ramp=(1, 2, 3, 4)),
        corrections=recon.Corrections(regrid=False),
        method=recon.Sense(tikhonov=0.1, noise="series"),
        seed_voxel=(1, 2, 0),
    )
    plain = json.loads(json.dumps(settings.to_dict()))
    assert plain == {
        "detrend": True, "high_pass": 0.01, "ramp": "1,2,3,4", "no_regrid": True, "noise": "series",
        "method_settings": ["tikhonov=0.1"], "seed_voxel": ["1,2,0"],
    }  # fmt: skip
    assert analysis.Settings(**plain).to_dict() == plain
    with pytest.raises(am.InputError, match="Did you mean `high_pass`"):
        settings.changed(highpass=0.01)


def test_a_message_names_the_setting_and_the_terminal_its_flag(run, cli, tmp_path):
    with pytest.raises(am.InputError, match="`drop` is -1"):
        analysis.audit_run(run, drop=-1)
    assert "--drop is -1" in cli("audit", run, "-o", tmp_path, "--drop", -1, status=2).output
    text = "`sensitivities`, `regrid=False`, `method=sos`, `tikhonov=1`, `ammust info`, `other`"
    assert (
        as_flags(text)
        == "--maps, --no-regrid, --method sos, --set tikhonov=1, `ammust info`, `other`"
    )


@pytest.mark.parametrize("kind", ["spheres", "atlas"])
def test_a_study_takes_all_that_an_audit_does(run, tmp_path, kind):
    scan = recon.read(run)
    labels = nib.Nifti1Image(np.indices((16, 16, 2), np.int16)[1] // 6, scan.geometry.affine)
    confounds = np.random.default_rng(0).standard_normal((40, 2))
    options = {"spheres": SPHERES, "radius": 20} if kind == "spheres" else {"atlas": labels}
    options |= {"pipeline": analysis.Pipeline(detrend=True, confounds=confounds), "fwhm": 9.0}
    method = recon.Sense(tikhonov=0.01)
    expected = analysis.audit(scan, method.fit(scan), **options).connectivity
    assert not analysis.study(run.parent, tmp_path, method=method, **options).failures
    table = read_table(tmp_path / "run/run_connectivity.tsv")
    found = [float(row[table.find("corrected")]) for row in table.rows]
    upper = np.triu_indices(expected.sizes["region_a"], 1)
    np.testing.assert_allclose(found, expected.corrected.values[upper], atol=1e-5)
    saved = analysis.load(tmp_path / "run").settings
    assert (saved.fwhm, saved.detrend, saved.method_settings) == (9.0, True, ["tikhonov=0.01"])
    assert "/" not in saved.confounds


def test_the_chain_gives_the_time_series_that_were_tested(run):
    steps = {"drop": 2, "slice_timing": True, "detrend": True, "low_pass": 0.3}
    audit = analysis.audit_run(run, spheres=SPHERES, radius=20, global_signal=True, **steps)
    for name in ("PerFrame", "LinearisedMagnitude", "SliceTiming", "RegionMeans", "GlobalSignal"):
        assert name in str(audit.chain)
    through, kept = (
        audit.chain.apply(recon.read(run).kspace().values).real,
        audit.time_series.values,
    )
    assert np.abs(through - kept).max() < 0.01 * kept.std()
    np.testing.assert_allclose(np.corrcoef(kept.T), audit.connectivity.observed, atol=1e-6)


def test_streaming_equals_applying():
    rng, space = np.random.default_rng(0), am.Space(time=9, slice=3, y=2, x=2)
    kept = am.Sampling(space, "time", range(2, 9))
    timing = am.SliceTiming(kept.output_space, [0.1, -0.2, 0.4])
    means = am.RegionMeans(kept.output_space, rng.random((4, 12)))
    series = rng.standard_normal(space.shape)
    for chain in (
        am.Detrend(means.output_space) @ means @ timing @ kept,
        means @ kept,
        timing @ kept,
    ):
        np.testing.assert_allclose(
            chain.stream([series[:4], series[4:]]), chain.apply(series), atol=1e-12
        )
