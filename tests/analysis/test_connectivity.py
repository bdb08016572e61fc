import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scipy import optimize, stats

import ammust as am
import analysis
import recon
from ammust import InputError
from analysis.audits.significance import p_values
from analysis.files.tables import read_table
from analysis.timeseries.spectra import Spectra
from benchmarks.connectivity import BAND, Head, autoregressive, level, power
from recon.data.acquisition import Timing
from tests.conftest import missing
from tests.support import assert_close

FRAMES = 60
CONFOUNDS = autoregressive(np.random.default_rng(0), 0.8, FRAMES, 3)
STEPS = {
    "none": {},
    "detrend": {"detrend": True},
    "high pass": {"high_pass": 0.02},
    "confounds": {"confounds": CONFOUNDS, "drop": 4},
    "all": {"detrend": True, "high_pass": 0.01, "low_pass": 0.25, "confounds": CONFOUNDS},
    "global signal": {"global_signal": True, "detrend": True, "low_pass": 0.3, "drop": 2},
}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Three slices at R = 2, their model, and an atlas of blocks on the same grid."""
    path = tmp_path_factory.mktemp("run") / "run.h5"
    settings = {"matrix": (24, 24), "slices": 3, "acceleration": 2, "calibration_lines": 16}
    recon.simulate(path, recon.Simulation(frames=FRAMES, slice_order="interleaved", **settings))
    scan = recon.read(path)
    labels = np.zeros((24, 24, 3), np.int16)
    for label, (x, y) in enumerate([(8, 5), (8, 17), (14, 5), (14, 17), (11, 11)], 1):
        labels[x : x + 2, y : y + 2, label % 2 :] = label
    return path, scan, recon.Sense().fit(scan), nib.Nifti1Image(labels, scan.geometry.affine)


def audited(run, fwhm=0, **steps):
    _, scan, model, atlas = run
    return analysis.audit(scan, model, atlas=atlas, fwhm=fwhm, pipeline=analysis.Pipeline(**steps))


@pytest.fixture(scope="module")
def saved(run, tmp_path_factory, no_pictures):
    folder, audit = tmp_path_factory.mktemp("saved"), audited(run, **STEPS["global signal"])
    audit.seed((8, 5, 1))
    audit.save(folder)
    return folder, audit


@pytest.fixture(scope="module")
def nilearn():
    try:
        import nilearn.connectome
        import nilearn.maskers
        import nilearn.plotting
    except ImportError:
        missing("nilearn")
    return nilearn


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("name", STEPS)
def test_observed_matrix_is_nilearns(run, saved, nilearn, name):
    from sklearn.covariance import EmpiricalCovariance

    steps, folder = dict(STEPS[name]), saved[0]
    drop = steps.pop("drop", 0)
    series = nib.load(folder / "run_part-mag_bold.nii.gz")
    series = nib.Nifti1Image(series.get_fdata()[..., drop:], series.affine)
    confounds = steps.pop("confounds", np.zeros((FRAMES, 0)))[drop:]
    if steps.pop("global_signal", False):
        confounds = series.get_fdata()[nib.load(folder / "run_mask.nii.gz").get_fdata() > 0].mean(0)
    masker = nilearn.maskers.NiftiLabelsMasker(
        run[3], t_r=1.0, standardize="zscore_sample", **steps
    )
    courses = masker.fit_transform(series, confounds=confounds if confounds.size else None)
    measure = nilearn.connectome.ConnectivityMeasure(EmpiricalCovariance(), kind="correlation")
    ours = audited(run, **STEPS[name]).connectivity.observed
    assert_close(ours.values, measure.fit_transform([courses])[0], 1e-6)


@pytest.mark.slow
def test_nilearn_loads_and_plots_our_maps(saved, nilearn, tmp_path):
    for name in ("seed-1_stat-corrected_connectivity", "desc-thermal_share"):
        picture = tmp_path / f"{name}.png"
        nilearn.plotting.plot_stat_map(
            saved[0] / f"run_{name}.nii.gz",
            saved[0] / "run_mask.nii.gz",
            display_mode="z",
            cut_coords=[0],
            output_file=picture,
        )
        assert picture.stat().st_size > 2000
    for path in saved[0].glob("*.nii.gz"):
        assert np.isfinite(nilearn.image.load_img(path).get_fdata()).all()


@pytest.mark.parametrize("steps", [{}, {"slice_timing": True, "low_pass": 0.3, "drop": 3}])
def test_induced_covariance_is_that_of_the_dense_chain(run, steps):
    """Regions span slices of different times, which smoothing in 3D couples."""
    _, scan, model, atlas = run
    audit = audited(run, fwhm=12, **steps)
    labels = np.asarray(atlas.dataobj).T
    parts = np.array(
        [
            (labels == n) * (np.arange(3) == s)[:, None, None] / np.sum(labels == n)
            for n in range(1, 6)
            for s in range(3)
        ]
    )
    readouts = audit.operator.T.apply(parts * np.exp(1j * np.angle(audit.mean.values)))
    weighted = np.einsum("cd,nsdyx->nscyx", model.noise.covariance.matrix, readouts)
    spatial = (readouts.reshape(15, -1).conj() @ weighted.reshape(15, -1).T).real.reshape(
        5, 3, 5, 3
    ) / 2
    cleaning = analysis.Pipeline(**steps).for_run(FRAMES, 1.0, scan.timing.slice_times)
    space = am.Space(time=cleaning.kept)
    temporal = [cleaning.operator.to_sparse().toarray()[: space.size, : space.size]] * 3
    if cleaning.delays:
        one_slice = am.Space(slice=1, time=cleaning.kept)
        shifts = [am.SliceTiming(one_slice, [d]).to_sparse().toarray() for d in cleaning.delays]
        temporal = [temporal[0] @ each[: space.size, : space.size] for each in shifts]
    overlap = np.einsum("sij,tij->st", temporal, temporal) / (cleaning.kept - 1)
    tests = audit.connectivity
    ours = tests.induced.values * np.outer(tests.observed_std, tests.observed_std)
    assert_close(ours, np.einsum("asbt,st->ab", spatial, overlap), 1e-3)


@pytest.mark.parametrize("steps", [STEPS["global signal"], {"slice_timing": True, "detrend": True}])
def test_seed_against_voxels_equals_regions_of_one_voxel(run, steps):
    _, scan, model, atlas = run
    voxels = [(8, 5, 1), (8, 17, 1), (8, 17, 2), (12, 10, 0)]
    labels = np.zeros(atlas.shape, np.int16)
    labels[tuple(np.transpose(voxels))] = np.arange(1, 5)
    single = (None, scan, model, nib.Nifti1Image(labels, atlas.affine))
    audit = audited(single, fwhm=8, **steps)
    maps, at = audit.seed(voxels[0]).connectivity, tuple(np.transpose(voxels[1:])[::-1])
    for name in ("observed", "induced", "p", "p_uncorrected"):
        assert_close(maps[name].values[at], audit.connectivity[name].values[0, 1:], 1e-4)
    assert_close(audit.thermal_share.values[at], audit.connectivity.thermal_share[1:], 1e-4)


def test_global_signal_regression_equals_the_chain_of_operators(run):
    _, scan, model, atlas = run
    audit, space, labels = audited(run, global_signal=True), scan.image_space, atlas.dataobj.T
    series, mask = np.abs(model.reconstruct(scan).values), audit.mask.values
    slopes = np.polyfit(series[:, mask].mean(axis=1, dtype=float), series.reshape(FRAMES, -1), 1)[0]
    chain = (
        am.RegionMeans(space, [(labels == n).ravel() / np.sum(labels == n) for n in range(1, 6)])
        @ am.GlobalSignalRegression(space, mask / mask.sum(), slopes.reshape(space.shape))
        @ am.LinearisedMagnitude(space, audit.mean.values)
        @ audit.operator
    )
    expected = am.propagate(chain, model.noise.covariance).dense()[:5, :5]
    tests = audit.connectivity
    ours = tests.induced.values * np.outer(tests.observed_std, tests.observed_std)
    assert_close(ours, expected * (FRAMES - 2) / (FRAMES - 1), 1e-3)


def test_p_is_that_of_a_numerical_likelihood_ratio():
    observed, expected, degrees = 0.2, 0.55, 30
    sample = np.array([[1, observed], [observed, 1]])

    def deviance(excess):
        model = np.array([[0, expected], [expected, 0]]) + np.diag(expected + np.exp(excess))
        ratio = np.linalg.solve(model, sample)
        return np.trace(ratio) - 2 - np.log(np.linalg.det(ratio))

    least = optimize.minimize(deviance, [0.0, -1.0]).fun
    [p] = p_values(*np.array([[observed], [expected], [(1 + expected**2) / degrees]]))
    assert (
        stats.chi2.sf((degrees - 1 / 3) * least, 1) < p < stats.chi2.sf((degrees - 1.5) * least, 1)
    )


def test_with_nothing_induced_p_is_pearsons():
    x, y = np.random.default_rng(1).standard_normal((2, 25))
    reference = stats.pearsonr(x, y + 0.4 * x)
    [p] = p_values(np.array([reference.statistic]), np.zeros(1), np.array([1 / 24]))
    assert p == pytest.approx(reference.pvalue, rel=0.01)


def test_degrees_of_freedom_are_those_of_the_dense_matrix():
    cleaning = analysis.Pipeline(**STEPS["all"]).for_run(FRAMES, 1.0)
    matrix = cleaning.operator.to_sparse().toarray()[:FRAMES, :FRAMES]
    product = matrix @ matrix.T
    assert Spectra(cleaning).degrees == pytest.approx(np.trace(product) ** 2 / (product**2).sum())
    plain = analysis.Pipeline(confounds=CONFOUNDS, detrend=True).for_run(FRAMES, 1.0)
    assert Spectra(plain).degrees == pytest.approx(FRAMES - 5)


@pytest.mark.slow
def test_level_without_true_connections():
    """Too few pairs for each condition, so the means over conditions are held to the band."""
    rates = level(heads=2, length=980, columns=96)
    for chosen in ("white", "autocorrelated", "none", "band-pass", "confounds", "both", 150, 490):
        aliased, overall = np.mean([rate[:2] for key, rate in rates.items() if chosen in key], 0)
        assert 0.035 < overall < 0.065
        assert abs(aliased - 0.05) < 3 * np.sqrt(0.05 * 0.95 / 400)
    assert rates["white", False, "none", 490][2] > 0.8


@pytest.mark.slow
def test_planted_connections_are_found_without_bias():
    figures = power(heads=1, runs=2, columns=96, strengths=(0.4,))
    found, plain_bias, bias, error = figures[0.4, True, 490]
    assert found > 0.95
    assert abs(bias) < 3 * error < abs(plain_bias)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_level_holds_with_a_short_noise_scan():
    head, allowed, ignored = Head(0, 48), [], []
    for _ in range(12):
        scan = head.acquire(np.zeros((200, *head.labels.shape)), noise_samples=70)
        model = recon.Sense(
            noise="scan", assumed_noise="white", sensitivities=head.model.sensitivities
        ).fit(scan)
        for rates in (allowed, ignored):
            tests = analysis.audit(scan, model, atlas=head.atlas).connectivity
            rates.append(np.mean(tests.p.values[head.aliased] < 0.05))
            model.noise = replace(model.noise, samples=None)
    assert np.mean(allowed) < 0.065 < 0.1 < np.mean(ignored)


def test_leaked_signal_is_flagged():
    head = Head(0, 24)
    source, alias = np.argwhere(head.aliased)[0]
    course = autoregressive(head.rng, 0, 100, 1, 1)
    scan = head.acquire(0.2 * course * (head.labels == source + 1))
    for tikhonov in (0.0, 0.3):
        audit = analysis.audit(scan, recon.Sense(tikhonov=tikhonov).fit(scan), atlas=head.atlas)
        pair = audit.connectivity.isel(region_a=source, region_b=alias)
        assert (pair.q < 0.05) == pair.leakage_could_explain == bool(tikhonov)
    assert float(pair.leakage) == pytest.approx(float(pair.corrected), abs=0.15)
    assert "leaks or blurs" in audit.summary["finding"]


def test_tables_hold_the_results(saved):
    folder, audit = saved
    table = read_table(folder / "run_connectivity.tsv")
    assert table.columns[:7] == (
        "region_a",
        "region_b",
        "observed",
        "induced",
        "corrected",
        "p",
        "q",
    )
    assert [row[:2] for row in table.rows[:2]] == [["1", "2"], ["1", "3"]]
    p, q = np.array([row[5:7] for row in table.rows], float).T
    assert_close(q, stats.false_discovery_control(p), 1e-6)
    matrix = np.array(
        [row[1:] for row in read_table(folder / "run_stat-corrected_relmat.tsv").rows], float
    )
    assert_close(matrix, audit.connectivity.observed - audit.connectivity.induced, 1e-6)
    summary = json.loads((folder / "run_summary.json").read_text())
    assert summary["connectivity"]["pairs"] == len(table.rows) == 10
    assert summary["pipeline"]["low_pass_hz"] == 0.3


def test_a_later_seed_is_tested_with_the_same_pipeline(saved):
    folder, audit = saved
    later, original = analysis.load(folder).seed((8, 5, 1)), audit.seed((8, 5, 1))
    written = nib.load(folder / "run_seed-1_stat-q_connectivity.nii.gz").get_fdata().T
    assert_close(written, original.connectivity.q.values, 1e-6)
    for name in ("corrected", "p"):
        assert_close(later.connectivity[name].values, original.connectivity[name].values, 2e-3)


def test_constant_region_is_left_out(run):
    _, scan, model, atlas = run
    maps = model.sensitivities.copy()
    maps[..., 11:13, 11:13] = 0
    audit = audited((None, scan, recon.Sense(sensitivities=maps).fit(scan), atlas))
    assert list(audit.connectivity.region_a) == ["1", "2", "3", "4"]
    assert any("constant, and were left out: 5" in each for each in audit.summary["warnings"])


def test_too_large_a_noise_covariance_is_visible(run):
    _, scan, model, atlas = run
    wrong = recon.Sense(noise=4 * model.noise.covariance.matrix).fit(scan)
    audit = audited((None, scan, wrong, atlas))
    assert any("over-corrected" in each for each in audit.summary["warnings"])
    assert np.median(audit.thermal_share.values[audit.mask]) == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--low-pass 0.6", "Nyquist frequency, which is 0.5 Hz"),
        ("--drop 45", "at least 20 frames"),
        ("--drop -1", "0 or more"),
        ("--high-pass 0.01 --low-pass 0.02", "degrees of freedom"),
        ("--detrend --noise white", "scale of the noise"),
        ("--radius 4", "--spheres"),
        ("--confound-columns csf", "--confounds"),
    ],
)
def test_bad_options_are_refused(run, cli, tmp_path, options, message):
    assert message in cli("audit", run[0], "-o", tmp_path, *options.split(), status=2).stderr
    assert not list(tmp_path.iterdir())


def test_steps_that_need_timing_say_so(run):
    _, scan, model, atlas = run
    untimed = (None, replace(scan, timing=Timing()), model, atlas)
    with pytest.raises(InputError, match="when each slice"):
        audited(untimed, slice_timing=True)
    with pytest.raises(InputError, match="`tr`"):
        audited((None, replace(scan, repetition_time=None), model, atlas), **BAND)


def test_regions_too_faint_for_the_linearised_magnitude_are_named(run):
    _, scan, model, atlas = run
    labels = np.zeros(atlas.shape, np.int16)
    labels[11:13, 11:13] = 1
    audit = analysis.audit(scan, model)
    faint = (abs(audit.mean) < 2 * audit.thermal_std) & (audit.thermal_std > 0)
    labels[faint.values.T] = 2
    audit = analysis.audit(scan, model, atlas=nib.Nifti1Image(labels, atlas.affine))
    assert any(
        "SNR is below 3" in each and "1 region (2)" in each for each in audit.summary["warnings"]
    )
