"""The fit of a protocol to a series: its rivals, its error rate, and what is stated beforehand."""

import json

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage, signal, stats

import analysis
from ammust import InputError
from analysis.noise.estimation.lattices import Stated, StatedProtocol
from analysis.noise.estimation.peaks import Peaks
from analysis.noise.estimation.protocol_fit import FALSE_ALARM_RATE, fit_protocol
from analysis.noise.estimation.search import _unseen_below
from benchmarks import invariance, scoreboard
from benchmarks.estimated_noise import excess_removed, of_array, real

SHAPE = (60, 4, 48, 12)


def white(seed=0, shape=SHAPE):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def folded(noise, rows, slices=0, strength=0.3):
    """Not wrapped, and with a sign that turns along the readout, as the image's phase makes it."""
    signs = np.sign(np.cos(np.arange(noise.shape[3]) / 2))
    return noise + strength * signs * ndimage.shift(noise, (0, slices, rows, 0), order=0)


def audited(folder, noise, sidecar=None, **options):
    nib.save(nib.Nifti1Image((100 + noise).T.astype(np.float32), np.eye(4)), folder / "bold.nii")
    (folder / "bold.json").write_text(json.dumps(sidecar or {}))
    return analysis.audit_run(folder / "bold.nii", **options).summary


def offsets(summary):
    return {(each["rows"], each["slices"]) for each in summary["alias_offsets"]}


def peaks_of(scores):
    return Peaks(scores * 1e-4, np.full(scores.shape, 1e-4), scores)


def test_no_protocol_is_fitted_to_chance_more_often_than_stated():
    rng = np.random.default_rng(0)
    stated = StatedProtocol(32, 8, 32, Stated(2, "sidecar"))
    fits = [fit_protocol(peaks_of(rng.standard_t(30, (8, 125))), stated) for _ in range(300)]
    assert sum(bool(each.seen) for each in fits) <= stats.binom.ppf(0.999, 300, FALSE_ALARM_RATE)


def test_a_stated_alias_is_found_where_a_search_would_miss_it():
    scores = np.zeros((8, 125))
    scores[0, 2 * (31 + 16)] = 3.6
    told = fit_protocol(peaks_of(scores), StatedProtocol(32, 8, 32, Stated(2, "sidecar")))
    assert told.seen == ((0, 16.0),)
    assert not fit_protocol(peaks_of(scores), StatedProtocol(32, 8, 32)).seen


def test_oversampling_hides_the_factor_unless_it_is_stated(tmp_path):
    noise = folded(white(), 29)
    bare = audited(tmp_path, noise)
    assert offsets(bare) == {(29, 0)} and bare["acquisition"]["acceleration"]["value"] is None
    assert any("oversampling" in each for each in bare["warnings"])
    told = audited(tmp_path, noise, {"ParallelReductionFactorInPlane": 2})
    assert told["acquisition"]["acceleration"] == {
        "value": 2,
        "source": "sidecar",
        "stated": 2,
        "confirmed": True,
    }
    assert told["trust"]["grade"] == "good"


def test_an_unseen_alias_gets_a_bound_and_contradicts_nothing(tmp_path):
    summary = audited(tmp_path, folded(white(), 24, strength=0.02), accelerate=2)
    acquisition = summary["acquisition"]
    assert not summary["alias_offsets"] and summary["trust"]["grade"] == "good"
    assert 0.02 < acquisition["unseen_alias_rms_below"] < 0.08
    assert summary["suggested_protocol"]["acceleration"] == 2
    assert acquisition["acceleration"]["confirmed"] is None


@pytest.mark.parametrize(
    ("option", "key", "slices"),
    [
        ({"accelerate": 2}, "acceleration", 0),
        ({"phase_encoding": "i"}, "phase_encoding_axis", 0),
        ({"multiband": 1}, "multiband", 2),
    ],
)
def test_an_option_is_kept_against_the_data_with_a_warning(tmp_path, option, key, slices):
    summary = audited(tmp_path, folded(white(), 16, slices), **option)
    [(name, value)] = option.items()
    figure = summary["acquisition"][key]
    assert (figure["value"], figure["source"], figure["confirmed"]) == (value, "option", False)
    assert not summary["alias_offsets"] and summary["trust"]["grade"] == "poor"
    assert any(f"`{name}`" in each for each in summary["warnings"])


def test_aliases_across_partitions_are_found_between_two_of_them(tmp_path):
    noise = white(shape=(60, 12, 32, 12))
    noise = folded(folded(noise, 16, 6), 16, 7)
    sidecar = {"MRAcquisitionType": "3D", "ParallelReductionFactorOutOfPlane": 2}
    summary = audited(tmp_path, noise, sidecar)
    assert offsets(summary) == {(16, 6), (16, 7)}
    assert summary["acquisition"]["multiband"]["confirmed"] and summary["slice_signal"] is None


def ringing(rng):
    values = rng.standard_normal((60, 4, 32, 12))
    return signal.resample(signal.resample(values, 64, axis=2), 24, axis=3)


def ghost(rng):
    values = rng.standard_normal(SHAPE)
    return values + 0.06 * np.roll(values, 24, axis=2)


def symmetry(rng):
    values = ndimage.gaussian_filter(rng.standard_normal(SHAPE), (0, 0, 1, 1))
    return rng.standard_normal(SHAPE) + 2 * (values + values[:, :, ::-1])


def interleaved_vessels(rng):
    shape = (60, 24, 24, 12)
    phase = rng.uniform(0, 7, (60, 1, 24, 12)) + 2.1 * (np.arange(24) % 3)[:, None, None]
    return rng.standard_normal(shape) + 0.7 * np.sin(phase + 0.1 * np.arange(24)[:, None, None])


def slice_signal(rng):
    shared = np.tile(rng.standard_normal((60, 6, 1, 1)), (1, 2, 1, 1))
    return rng.standard_normal((60, 12, 32, 12)) + 0.5 * shared


@pytest.mark.parametrize("rival", [ringing, ghost, symmetry, interleaved_vessels, slice_signal])
def test_a_rival_is_no_alias(tmp_path, rival):
    summary = audited(tmp_path, rival(np.random.default_rng(1)))
    assert summary["aliasing_found"] is False
    assert summary["suggested_protocol"] == {"acceleration": None, "multiband": 1}
    assert any("ghost" in each for each in summary["warnings"]) == (rival is ghost)


@pytest.mark.parametrize("seed", range(4))
def test_harmless_changes_keep_the_period(tmp_path, seed):
    rng = np.random.default_rng(seed)
    run = invariance.Variant(100 + folded(white(seed), 16), {"ParallelReductionFactorInPlane": 3})
    changed = invariance.varied(run, rng)
    period = invariance.audited(changed, tmp_path)["acquisition"]["alias_period_rows"]
    assert period / changed.zoom == pytest.approx(16, abs=0.5), changed.changes


@pytest.mark.slow
def test_harmless_changes_keep_the_period_of_real_runs(tmp_path, scanner_data):
    for label, run, rng in invariance.draws(["siemens_grappa3"], 3, [scanner_data / "series"]):
        changed = invariance.varied(run, rng)
        period = invariance.audited(changed, tmp_path)["acquisition"]["alias_period_rows"]
        assert period / changed.zoom == pytest.approx(74 / 3, abs=0.5), (label, changed.changes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "wanted"),
    [
        ("siemens_grappa3", {(24, 0), (25, 0)}),
        ("siemens_grappa2_oversampled", {(39, 0)}),
        ("philips_multiband4", {(27, 15), (-26, 15), (0, 30), (53, 0), (53, 30)}),
        ("phantom_one_slice", {(43, 0)}),
        ("siemens_unaccelerated", set()),
        ("ge_interleaved", set()),
    ],
)
def test_real_runs_give_their_protocols(scanner_data, name, wanted):
    summary = analysis.audit_run(scanner_data / "series" / f"{name}_bold.nii.gz").summary
    assert wanted <= offsets(summary) and bool(offsets(summary)) == bool(wanted)
    assert "WRONG" not in scoreboard.verdict(summary, scoreboard.RUNS[name])


@pytest.mark.parametrize("order", [(0, 2, 1, 3), (0, 3, 2, 1), (0, 2, 3, 1)])
@pytest.mark.parametrize("columns", [64, 12])
def test_slices_are_found_on_any_axis(tmp_path, order, columns):
    """By the square matrix, or else by the number of slice times."""
    noise = folded(white(shape=(45, 3, 64, columns)), 16).transpose(order)
    stale = {"PhaseEncodingDirection": "j", "SliceTiming": [0, 1, 0.5]}
    summary = audited(tmp_path, noise, None if columns == 64 else stale)
    assert offsets(summary) == {(16, 0)}
    assert summary["protocol"]["slice_axis"] == "kji"[order.index(1) - 1]
    assert summary["protocol"]["phase_encoding_axis"] == "kji"[order.index(2) - 1]
    assert any("reorienting" in each for each in summary["warnings"])


def test_slice_timing_is_refused_along_another_axis(tmp_path):
    sidecar = {"SliceEncodingDirection": "i", "SliceTiming": [0, 1, 0.5, 1.5], "RepetitionTime": 2}
    with pytest.raises(InputError, match="stacked along i"):
        audited(tmp_path, white(shape=(45, 4, 48, 4)), sidecar, slice_timing=True)


def test_bands_that_neither_fit_nor_show_put_the_slice_axis_in_doubt(tmp_path):
    summary = audited(tmp_path, white(), multiband=3)
    assert any("SliceEncodingDirection" in each for each in summary["trust"]["reasons"])


@pytest.mark.parametrize(
    ("sidecar", "options"),
    [
        ({"ParallelReductionFactorInPlane": 2.5}, {}),
        ({"ParallelReductionFactorInPlane": 4}, {}),
        ({}, {"accelerate": 3}),
    ],
)
def test_an_overstated_acceleration_is_not_confirmed(tmp_path, sidecar, options):
    summary = audited(tmp_path, folded(white(), 24), sidecar, **options)
    acquisition = summary["acquisition"]
    assert offsets(summary) == {(24, 0)} and acquisition["alias_period_rows"] == 24
    assert not acquisition["acceleration"]["confirmed"] and "agrees" not in summary["finding"]
    assert any("acceleration of 2" in each for each in summary["trust"]["reasons"])


def test_a_period_that_shows_across_slices_is_no_ghost(tmp_path):
    noise = folded(folded(ghost(np.random.default_rng(1)), 8, 2), -16, 2)
    summary = audited(tmp_path, noise)
    assert {(24, 0), (8, 2), (-16, 2)} <= offsets(summary)
    assert not any("ghost" in each for each in summary["warnings"])
    assert "assume an uncropped image" in summary["acquisition"]["description"]


def test_a_wrong_shift_does_not_agree_with_the_data(tmp_path):
    noise = folded(folded(white(), 24), 8, 2)
    summary = audited(tmp_path, noise, accelerate=2, multiband=2, caipi_shift=0.5)
    assert summary["trust"]["grade"] == "poor" and "contradict" in summary["finding"]


def test_the_bound_covers_an_unseen_alias_that_oversampling_has_moved():
    excess = np.zeros((1, 189))
    excess[0, 2 * (47 + 29)] = 3.0
    peaks = peaks_of(excess)
    for acceleration in (None, Stated(2, "sidecar")):
        stated = StatedProtocol(48, 1, 48, acceleration)
        fit = fit_protocol(peaks, stated)
        assert not fit.seen and _unseen_below(peaks, fit, stated) > np.sqrt(peaks.excess.max())


def test_an_alias_is_continued_around_the_field_of_view():
    scores = np.zeros((1, 189))
    scores[0, 2 * (47 + 16)] = 20
    fit = fit_protocol(peaks_of(scores), StatedProtocol(48, 1, 48, Stated(3, "sidecar")))
    assert [round(rows) for _, rows in fit.seen + fit.implied] == [16, 32]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["siemens_grappa3", "philips_multiband4"])
def test_half_the_excess_goes_out_of_sample(tmp_path, scanner_data, name):
    first, second = np.array_split(real(scanner_data / "series", name), 2)
    assert excess_removed(of_array(first, tmp_path), second) >= 0.5
