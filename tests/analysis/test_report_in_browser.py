"""The report as a reader meets it, in headless Chromium."""

import re
from contextlib import contextmanager

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.analysis.report_cases import MARKUP, random_connectivity, report_of, small_audit

pytestmark = pytest.mark.slow
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def browser(peer):
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=peer("chromium"), args=QUIET)


@pytest.fixture
def opened(browser, tmp_path):
    """Opens a report. Any console message, error or request but the file's own fails the test."""

    @contextmanager
    def open_report(text):
        path, events = tmp_path / "report.html", []
        path.write_text(text, "utf-8")
        page = browser.new_page(viewport={"width": 1250, "height": 900}, offline=True)
        page.on("console", lambda message: events.append(message.text))
        page.on("pageerror", lambda error: events.append(error.message))
        page.on("request", lambda request: events.append(request.url))
        page.goto(path.as_uri())
        page.wait_for_selector("#not-drawn", state="detached")
        yield page
        page.close()
        assert events == [path.as_uri()]

    return open_report


def number(text):
    return float(text.replace("−", "-"))


def position(page, row, column):
    """Where a voxel is within the viewer's canvas, whose rows run upwards for these scans."""
    chart = "viewer.main"
    left, top, width, height, zoom = page.evaluate(
        f"[{chart}.left, {chart}.top, {chart}.width, {chart}.height, "
        f"{chart}.canvas.getBoundingClientRect().width / {chart}.whole[0]]"
    )
    x, y = left + width * (column + 0.5) / 16, top + height * (1 - (row + 0.5) / 24)
    return {"x": x * zoom, "y": y * zoom}


@pytest.mark.parametrize(
    "settings",
    [{}, {"fwhm": 5}, {"noise": 0.3, "circular": False, "lines": 20}],
    ids=["plain", "smoothed", "low SNR, not circular, partial Fourier"],
)
def test_a_click_shows_pythons_values(opened, settings):
    audit = small_audit(multiband=2, **settings)
    exact, mask = audit.seed((6, 7, 1)).induced["mag"].values, audit.mask.values
    with opened(report_of(audit)) as page:
        expect(page.locator("#viewer-limits")).to_contain_text("seed maps to about 0.01.")
        canvas = page.locator("#viewer-canvas")
        page.locator("#viewer-slice").fill("1")
        canvas.click(position=position(page, 7, 6))
        expect(page.locator("#viewer-seed")).to_contain_text("6, 7, 1 (12, 21, 3 mm)")
        shown = np.reshape(page.evaluate("Array.from(viewer.values)"), exact.shape)
        assert (np.isnan(shown) == ~mask).all()
        assert np.abs(shown - exact)[mask].max() < 0.005
        peaks = {}
        for row in page.locator("#viewer-peaks tbody tr").all():
            voxel, _, value = row.locator("td").all_inner_texts()
            peaks[tuple(map(int, voxel.split(",")))[::-1]] = number(value)
        assert all(abs(value - exact[at]) <= 0.01 for at, value in peaks.items())
        row, column = np.unravel_index(np.abs(exact[3] * mask[3]).argmax(), mask[3].shape)
        assert (3, row, column) in peaks
        expect(page.get_by_label("Induced correlations in slice 3")).to_be_visible()
        page.locator("#viewer-slice").fill("3")
        canvas.hover(position=position(page, row, column))
        pointed = page.locator("#viewer-pointer").inner_text().rpartition(" ")[2]
        assert abs(number(pointed) - exact[3, row, column]) <= 0.01


def test_the_keyboard_moves_the_seed_and_reads_the_matrices_and_sorts_the_table(opened):
    names = ["area 10", "area 9", MARKUP, *"bcd"]
    connectivity = random_connectivity(names)
    with opened(report_of(small_audit(), connectivity)) as page:
        assert page.title().endswith(MARKUP)
        canvas = page.locator("#viewer-canvas")
        canvas.click(position=position(page, 0, 0))
        expect(page.locator("#viewer-seed")).to_contain_text("outside the object")
        for key in ("Shift+ArrowUp", "Shift+ArrowRight", "ArrowLeft", "PageDown", "PageDown"):
            canvas.press(key)
        expect(page.locator("#viewer-seed")).to_contain_text("seed 9, 10, 0 (")

        for key in ("ArrowDown", "ArrowDown", "ArrowRight"):
            page.locator("#matrix-induced").press(key)
        pair, _, values = page.locator("#matrix-readout").text_content().rpartition(": ")
        assert pair == f"{MARKUP} with area 9"
        for kind, value in re.findall(r"(\w+) (\S[\d.]+)", values):
            assert abs(number(value) - connectivity[kind].values[2, 1]) <= 0.01
        assert values.count(",") == 2

        def column(at):
            return page.locator(f"#suspects td:nth-child({at})").all_text_contents()

        corrected = connectivity.corrected.values[np.triu(connectivity.only_uncorrected)]
        for expected in (np.sort(corrected), np.sort(corrected)[::-1]):
            page.get_by_role("button", name="Corrected").press("Enter")
            assert list(map(number, column(5))) == expected.round(2).tolist()
        page.get_by_role("button", name="Region").click()
        assert list(dict.fromkeys(column(1))) == [MARKUP, "area 9", "area 10", "b", "c"]
