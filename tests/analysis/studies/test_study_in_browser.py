"""The study's report as a reader meets it, in headless Chromium."""

from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

import analysis
from tests.analysis.studies.made_up import drawn, study_of

pytestmark = pytest.mark.slow
OFFLINE = ["--disable-gpu", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="module")
def browser(peer):
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=peer("chromium"), args=OFFLINE)


def opened(browser, path, width):
    """Every link must lead to a file, and nothing may stick out of the window."""
    page = browser.new_page(viewport={"width": width, "height": 800}, offline=True)
    errors = []
    page.on("pageerror", errors.append)
    page.goto(path.as_uri())
    links = page.eval_on_selector_all("a", "links => links.map(each => each.href)")
    assert len(links) > 10
    assert not [each for each in links if not Path(url2pathname(urlparse(each).path)).is_file()]
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert not errors
    return page


def test_a_runs_report_names_its_subject_and_leads_back(
    browser, raw, tmp_path, audited, no_pictures
):
    (tmp_path / "runs.tsv").write_text(
        f"input\tsubject\tname\n{raw}/sub-0/rest.h5\t<i>7\tday #1/50% é\n"
    )
    result = analysis.study(tmp_path / "runs.tsv", tmp_path / "out", atlas=raw / "atlas.nii.gz")
    page = opened(browser, result.report, 1200)
    page.locator("#runs a").click()
    expect(page.locator("h1")).to_have_text("Audit of subject <i>7, day #1/50% é")
    assert page.title().startswith("subject <i>7, day #1")
    page.get_by_role("link", name="The study's report").click()
    expect(page).to_have_url(result.report.as_uri())


@pytest.mark.parametrize("width", [360, 1200])
def test_the_comparison_is_shown_and_a_run_that_stands_out_is_a_link(
    browser, tmp_path, monkeypatch, no_pictures, width
):
    rng = np.random.default_rng(0)
    runs = {}
    for number in range(12):
        site = ("North", "<b>South")[number % 2]
        summary = {
            "figures": {"snr_median": 9 if number == 4 else 50},
            "protocol": {"acceleration": 2 + number % 2},
        }
        noise = np.eye(6) * (0.2, 2)[number % 2]
        runs[f"sub-{number}_ses-first_task-rest_acq-multiband_run-1_bold"] = drawn(
            rng, 0.7 + 0.3 * np.eye(6), noise, cells={"site": site}, summary=summary
        )
    [facts] = study_of(runs, tmp_path, monkeypatch, group_by="site")["differences"]
    page = opened(browser, tmp_path / "out/study-report.html", width)
    section = page.locator("#comparison")
    expect(section.locator("h3")).to_have_text("North against <b>South")
    expect(section).to_contain_text("differ in acceleration (2 against 3)")
    expect(section).to_contain_text(f"{facts['rms_observed']:.3f}")
    section.get_by_role("button", name="observed difference").click()
    cells = section.locator(".sortable td:nth-child(3)").all_text_contents()
    assert len(cells) == facts["significant_uncorrected"] == 15
    assert cells == sorted(cells, key=float)
    page.locator("#stand-out a").click()
    expect(page.locator("h1")).to_contain_text("sub-4_ses-first")
