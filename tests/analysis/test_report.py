import html
import re

import numpy as np
import pytest

import recon
from analysis.report import plots, stored_rows
from analysis.report.methods_paragraph import methods_paragraph
from analysis.report.viewer import make_viewer
from tests.analysis.report_cases import (
    MARKUP,
    embedded,
    random_connectivity,
    report_of,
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


def test_names_stay_text_and_the_verdict_comes_first(multiband):
    names = [MARKUP, "b", "c", "d"]
    report = report_of(multiband, random_connectivity(names))
    assert "<img" not in report
    assert report.count("</script>") == 2
    assert embedded(report)["connections"]["names"] == names
    assert MARKUP in html.unescape(report)
    assert report.index('class="finding"') < report.index("<h2>")
    assert "4 of 6 pairs are significant only before" in report
    assert re.search(r'id="methods".*in-plane acceleration 2, multiband factor 2', report)


def test_the_methods_paragraph_names_the_corrections_and_the_test(multiband):
    corrections = {"regridded": True, "ghost": "navigators", "homodyne": True, "drift": False}
    summary = multiband.summary | {"corrections": corrections, "connectivity": {"method": "Test."}}
    text = methods_paragraph(multiband._results.run.propagated.scan, summary)
    assert "ramp samples, Nyquist ghost correction from navigators and homodyne" in text
    assert "drift" not in text
    assert text.endswith(" Test.")
    assert "included" not in methods_paragraph(
        multiband._results.run.propagated.scan, multiband.summary
    )


def test_a_long_table_keeps_the_most_induced_pairs_and_says_so(multiband):
    connectivity = random_connectivity([f"region {n}" for n in range(70)])
    report = report_of(multiband, connectivity)
    rows = re.findall(r"<td>region (\d+)</td><td>region (\d+)</td>", report)
    sizes = np.triu(abs(connectivity.induced * connectivity.only_uncorrected).values)
    shown = [sizes[int(a), int(b)] for a, b in rows]
    assert shown == sorted(sizes.ravel(), reverse=True)[:1000]
    assert "1,225 of 2,415 pairs" in report
    assert "These are the 1,000 with the largest" in report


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
