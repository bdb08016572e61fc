"""fMRIPrep's confounds, and the named strategies against nilearn's."""

import numpy as np
import pytest

import analysis
from ammust import InputError
from analysis.files.tables import Table, write_table
from analysis.timeseries.confounds import MOTION, read_confounds
from analysis.timeseries.spectra import Spectra, gap_warnings

FRAMES = 120


def fmriprep_columns(seed=0, outliers=True):
    rng = np.random.default_rng(seed)
    columns = {}
    for name in (*MOTION, "csf", "white_matter", "global_signal"):
        size, level = {"t": (0.04, 0), "r": (5e-4, 0)}.get(name[0], (2, 900))
        values = level + size * rng.standard_normal(FRAMES).cumsum()
        change = np.diff(values, prepend=np.nan)
        columns |= {name: values, f"{name}_derivative1": change, f"{name}_power2": values**2}
        columns[f"{name}_derivative1_power2"] = change**2
    for name, typical in ("framewise_displacement", 0.14), ("std_dvars", 0.4):
        columns[name] = np.r_[np.nan, rng.exponential(typical, FRAMES - 1)]
    columns |= {
        f"{t}_comp_cor_{n:02}": rng.standard_normal(FRAMES) for t in "wc" for n in range(12)
    }
    times = (np.arange(FRAMES) + 0.5) / FRAMES
    columns |= {f"cosine{n:02}": np.cos(np.pi * (n + 1) * times) for n in range(2)}
    if outliers:
        columns["non_steady_state_outlier00"] = np.eye(FRAMES)[0]
        columns["motion_outlier00"] = np.eye(FRAMES)[40]
    return columns


def saved(folder, columns):
    path = folder / "sub-01_task-rest_desc-confounds_timeseries.tsv"
    write_table(path, list(columns), np.column_stack(list(columns.values())))
    return path


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("strategy", ["simple", "scrubbing", "24P", "36P"])
def test_strategies_give_nilearns_time_series(peer_package, tmp_path, strategy, seed):
    loading, signal = peer_package("nilearn.interfaces.fmriprep"), peer_package("nilearn.signal")
    is_nilearns = strategy in ("simple", "scrubbing")
    table = saved(tmp_path, fmriprep_columns(seed, outliers=is_nilearns and seed > 0))
    image = str(tmp_path / "sub-01_task-rest_desc-preproc_bold.nii.gz")
    if is_nilearns:
        confounds, kept = loading.load_confounds_strategy(image, strategy)
    else:
        parts = ("motion", "wm_csf", "global_signal")[: 1 if strategy == "24P" else 3]
        confounds, kept = loading.load_confounds(image, parts, wm_csf="full", global_signal="full")
    series = np.random.default_rng(seed).standard_normal((FRAMES, 3))
    detrend = seed % 2 == 1
    expected = signal.clean(
        series, detrend=detrend, standardize=None, sample_mask=kept, confounds=confounds
    )
    cleaning = analysis.Pipeline(strategy=strategy, detrend=detrend).for_run(FRAMES, 2, table=table)
    assert sorted(cleaning.confounds.names) == sorted(confounds.columns)
    found = cleaning.cleaned(series[cleaning.window].T)[:, cleaning.used - cleaning.window[0]]
    np.testing.assert_allclose(found.T, expected - expected.mean(axis=0), atol=1e-6)


@pytest.mark.parametrize(
    ("strategy", "count"), [("27p", 27), ("acompcor", 24), ("acompcor_gsr", 25), ("gsr_only", 1)]
)
def test_the_size_of_xcp_ds_strategies(tmp_path, strategy, count):
    pipeline = analysis.Pipeline(strategy=strategy, confounds=saved(tmp_path, fmriprep_columns()))
    cleaning = pipeline.for_run(FRAMES, 2)
    assert (len(cleaning.confounds.names), cleaning.censored) == (count, ())


def test_derivatives_and_squares_are_supplied_where_they_are_named(tmp_path):
    columns = fmriprep_columns()
    bare = Table(MOTION, np.column_stack([columns[each] for each in MOTION]).astype(str).tolist())
    supplied, written = (
        analysis.Pipeline(strategy="24P").for_run(FRAMES, 2, table=each).confounds
        for each in (bare, saved(tmp_path, columns))
    )
    assert supplied.names == written.names
    np.testing.assert_allclose(supplied.values, written.values, rtol=1e-6)
    assert read_confounds(bare, ["trans_*,rot_*"], FRAMES).names == MOTION
    assert len(read_confounds(bare, ["*_derivative1"], FRAMES).names) == 6
    with pytest.raises(InputError, match="'white_matter'.*allow 24P"):
        analysis.Pipeline(strategy="36P").for_run(FRAMES, 2, table=bare)


def test_a_strategy_joins_other_confounds(tmp_path):
    table = saved(tmp_path, fmriprep_columns())
    write_table(tmp_path / "own.tsv", ["pulse"], np.sin(np.arange(FRAMES))[:, None])
    for more in {"confounds": tmp_path / "own.tsv"}, {"confound_columns": ["csf,trans_x"]}:
        cleaning = analysis.Pipeline(strategy="24P", **more).for_run(FRAMES, 2, table=table)
        assert cleaning.confounds.values.shape == (FRAMES, 25)


def test_a_run_without_outliers_has_no_such_columns(tmp_path):
    table = saved(tmp_path, fmriprep_columns(outliers=False))
    pipeline = analysis.Pipeline(
        censor="motion_outlier*", confound_columns=["csf", "non_steady_state_outlier*"]
    )
    cleaning = pipeline.for_run(FRAMES, 2, table=table)
    assert (cleaning.censored, cleaning.confounds.names) == ((), ("csf",))
    only = analysis.Pipeline(confound_columns=["*outlier*"]).for_run(FRAMES, 2, table=table)
    assert only.confounds.values.shape == (FRAMES, 0)
    own_motion = Table(MOTION, [["0"] * 6] * FRAMES)
    given = analysis.Pipeline(confounds=table, strategy="simple", censor="motion_outlier*")
    assert given.for_run(FRAMES, 2, table=own_motion).censored == ()
    with pytest.raises(InputError, match="No column"):
        analysis.Pipeline(censor="motion_outliers*").for_run(FRAMES, 2, table=table)


def test_a_table_that_is_cut_off_in_its_last_row_is_refused(tmp_path):
    columns = {name: fmriprep_columns()[name] for name in MOTION}
    whole = (path := saved(tmp_path, columns)).read_text()
    last_row = whole.splitlines()[-1]
    # The last few digits of the very last number cannot be missed, and do not matter.
    for lost in range(6, len(last_row)):
        path.write_text(whole[: -1 - lost])
        with pytest.raises(InputError, match="cut off|plain number"):
            read_confounds(path, [], FRAMES)
    path.write_text(whole[: -len(last_row) // 2] + "\n")
    with pytest.raises(InputError, match="cut off"):
        read_confounds(path, [], FRAMES)
    path.write_text(whole.rstrip())
    assert read_confounds(path, [], FRAMES).values[-1, -1] == float(last_row.split()[-1])


def _censoring(gap, **options):
    flags = Table(("bad",), [[str(int(60 <= at < 60 + gap))] for at in range(200)])
    return analysis.Pipeline(high_pass=0.01, censor="bad", **options).for_run(200, 2, table=flags)


@pytest.mark.parametrize("fill", ["spline", "linear"])
def test_the_degrees_of_freedom_after_bridging_a_gap_are_those_of_white_noise(fill):
    cleaning = _censoring(10, fill_gaps=fill)
    noise = cleaning.cleaned(np.random.default_rng(0).standard_normal((1600, 200)))
    products = noise[:800] @ noise[800:].T
    found = np.mean(np.sum(noise**2, axis=1)) ** 2 / np.mean(products**2)
    spectra = Spectra(cleaning)
    assert spectra.degrees == pytest.approx(found, rel=0.1)
    if fill == "linear":
        assert spectra.degrees > 150 and not gap_warnings(spectra)
    else:
        assert spectra.degrees < 100 and "`fill_gaps=linear` would" in gap_warnings(spectra)[0]
        assert not gap_warnings(Spectra(_censoring(3)))


def test_xcp_d_takes_missing_values_as_zero_and_detrends_across_gaps(tmp_path):
    from scipy.interpolate import CubicSpline
    from scipy.signal import detrend

    columns = fmriprep_columns()
    names = ["csf", "trans_x_derivative1"]
    pipeline = analysis.Pipeline(cleaning="xcp-d", confound_columns=names, censor="motion_out*")
    cleaning = pipeline.for_run(FRAMES, 2, table=saved(tmp_path, columns))
    series = np.random.default_rng(0).standard_normal(FRAMES)
    both = np.nan_to_num(np.column_stack([series, *(columns[each] for each in names)]))
    kept = np.delete(np.arange(FRAMES), 40)
    both = detrend(CubicSpline(kept, both[kept])(np.arange(FRAMES)), 0)[kept]
    expected = both[:, 0] - both[:, 1:] @ np.linalg.lstsq(both[:, 1:], both[:, 0])[0]
    found = cleaning.cleaned(series[None])[0, kept]
    np.testing.assert_allclose(found, expected - expected.mean(), atol=1e-6)
