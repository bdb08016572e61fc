import html
import re
from dataclasses import replace
from urllib.parse import unquote

import numpy as np
import pytest

import analysis
import recon
from analysis.audits.method_sentences import region_method
from analysis.noise.checks import Check
from analysis.report import connections, plots, stored_rows
from analysis.report.methods_paragraph import reconstruction_methods
from analysis.report.viewer import make_viewer
from tests.analysis.report_cases import (
    MARKUP,
    embedded,
    report_of,
    simulated_with_atlas,
    small_audit,
)


@pytest.fixture(scope="module")
def multiband():
    return small_audit(multiband=2)


def largest_difference(audit, count=6):
    rows = stored_rows.StoredRows(audit._noisy, audit._noisy.noise.moments)
    voxels = np.random.default_rng(2).permutation(np.argwhere(rows.mask))[:count].tolist()
    return max(
        np.abs(rows.row(tuple(at)) - audit.seed(at[::-1]).induced["mag"].values)[rows.mask].max()
        for at in voxels
    )


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"fwhm": 6, "multiband": 2},
        {"fwhm": 5, "lines": 18},
        {"noise": 0.4, "circular": False},
        {"method": recon.Grappa},
    ],
    ids=["plain", "smoothed multiband", "partial Fourier", "low SNR, not circular", "GRAPPA"],
)
def test_the_stored_rows_are_the_seed_maps(settings):
    assert largest_difference(small_audit(**settings)) < 0.005


def test_what_does_not_fit_is_left_out_and_said_so(monkeypatch):
    monkeypatch.setattr(stored_rows, "_MOST_PAIRS", 4000)
    audit = small_audit(lines=18)
    viewer = make_viewer(audit._noisy, [])
    assert 0.05 < largest_difference(audit, 20) <= viewer.precision < 0.3
    assert f"correlations of up to about {viewer.left_out:.2f}" in report_of(audit)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    path, regions = simulated_with_atlas(folder, frames=40, slices=2, multiband=2)
    audit = analysis.audit_run(
        path, **regions, high_pass=0.02, drop=1, smooth=8, method_settings=["tikhonov=0.01"]
    )
    return audit, audit.save(folder / "out")


def test_names_stay_text_and_the_verdict_comes_first(saved, multiband):
    audit, path = saved
    report = path.read_text("utf-8")
    assert embedded(report)["pairs"][0]["names"] == audit.connectivity.region_a.values.tolist()
    assert MARKUP in embedded(report)["pairs"][0]["names"]
    assert MARKUP in html.unescape(report_of(multiband))
    for page in report, report_of(multiband):
        assert "<img src=x" not in page
        assert page.count("</script>") == 2
        assert page.index('class="finding"') < page.index("<h2")


def test_flags_are_set_as_code(multiband):
    assert "<code>--atlas</code> or <code>--spheres</code>" in report_of(multiband)


def test_the_page_links_every_file_of_the_run_and_no_other(saved):
    _, path = saved
    addresses = re.findall(r'href="\./([^"]*)"', path.read_text("utf-8"))
    written = {each.name for each in path.parent.iterdir()}
    assert set(map(unquote, addresses)) == written - {path.name}


def test_the_methods_paragraph_covers_each_step(saved):
    audit, path = saved
    [paragraph] = re.findall(r'id="methods"[^>]*>(.*?)</p>', path.read_text("utf-8"))
    steps = [
        "in-plane acceleration 2, multiband factor 2",
        "tikhonov = 0.01",
        "8 mm FWHM",
        "dropping the first frame",
        "above 0.02 Hz",
        f"{audit.connectivity.sizes['region_a']} regions",
        "Benjamini",
        "Disattenuated",
        "1 seed voxel with",
    ]
    assert re.search(".*".join(map(re.escape, steps)), paragraph)
    assert "realigned" not in paragraph
    series = audit._results.regional[0].series
    assert "simultaneous slices" in region_method([series], removes_slice_signal=True)
    assert "simultaneous slices" not in region_method([series], removes_slice_signal=False)


def test_the_methods_paragraph_names_the_corrections(multiband):
    run = multiband._results.run.propagated
    corrections = {"regridded": True, "ghost": "navigators", "homodyne": True, "drift": False}
    text = reconstruction_methods(run, multiband.summary | {"corrections": corrections})
    assert "ramp samples, Nyquist ghost correction from navigators and homodyne" in text
    assert "drift" not in text
    assert "included" not in reconstruction_methods(run, multiband.summary)


def test_a_check_that_withholds_the_figures_opens_the_page(saved):
    results = saved[0]._results
    failed = Check("chain", {}, ("The transforms do not fit.",), withholds=True)
    untested = tuple(replace(each, tests=None) for each in results.regional)
    audit = analysis.Audit._of(replace(results, checks=(failed,), regional=untested))
    report = report_of(audit)
    assert '<div class="finding"><p>No corrected figures are given' in report
    assert "The transforms do not fit." in report
    assert not re.search("corrected matrix|Benjamini|Look up a pair", report)


def test_an_atlas_too_large_for_the_page_is_left_to_its_files(saved, monkeypatch):
    monkeypatch.setattr(connections, "MOST_PAIRS", 10)
    report = report_of(saved[0])
    assert embedded(report)["pairs"] == []
    assert "are too many for one page" in report
    assert "Look up a pair" not in report


def texts(figure):
    return [each.get_text() for each in figure.axes[0].texts]


def test_pictures_show_the_aliases_in_other_slices(multiband):
    seed = multiband.seed((8, 9, 0))
    strongest = max(seed.induced["mag"].values[2][multiband.mask.values[2]], key=abs)
    shown = texts(seed.plot("mag"))
    assert [each for each in shown if "induced" in each] == [
        f"magnitude, induced, slice {at}" for at in (0, 2)
    ]
    assert f"{strongest:+.2f}".replace("-", "−") in shown
    change = np.zeros(multiband.mask.shape)
    change[0, 9, 8], change[2, 15, 8] = 1, 0.03
    leakage = plots.leakage_figure(change, multiband._noisy, (0, 9, 8))
    assert {"leakage, slice 2", "+0.03"} <= set(texts(leakage))
    assert plots.as_png(leakage).startswith(b"\x89PNG")
