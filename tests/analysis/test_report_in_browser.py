"""The report as a reader meets it, in headless Chromium."""

import re
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

import analysis
from analysis.report import connections
from tests.analysis.report_cases import (
    MARKUP,
    columns_of,
    report_of,
    simulated_with_atlas,
    small_audit,
)

pytestmark = pytest.mark.slow
WIDTHS = pytest.mark.parametrize("width", [360, 1200])
SUSPICIONS = "only_uncorrected", "leakage_could_explain", "slice_signal_could_explain"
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
    """Opens a report. Any console message, error or request outside its folder fails the test."""

    @contextmanager
    def open_report(report, width=1200):
        path = report
        if isinstance(report, str):
            path = tmp_path / "report.html"
            path.write_text(report, "utf-8")
        messages = []
        requests = []
        page = browser.new_page(viewport={"width": width, "height": 740}, offline=True)
        page.on("console", lambda message: messages.append(message.text))
        page.on("pageerror", lambda error: messages.append(error.message))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        page.wait_for_selector("#not-drawn", state="detached")
        yield page
        page.close()
        assert messages == []
        assert all(each.startswith(path.parent.as_uri()) for each in requests)

    return open_report


@pytest.fixture(scope="module")
def realigned(tmp_path_factory):
    """A multiband run of a moving head with many suspect pairs: its audit, report and pairs."""
    folder = tmp_path_factory.mktemp("realigned")
    simulation = {"slices": 4, "multiband": 2, "frames": 300, "motion": 0.2, "coils": 12}
    path, regions = simulated_with_atlas(folder, network_amplitude=0.1, **simulation)
    audit = analysis.audit_run(path, **regions, realign=True, detrend=True)
    report = audit.save(folder / "out")
    pairs = columns_of(report.with_name(f"{path.stem}_connectivity.tsv"))
    assert pairs["only_uncorrected"].sum() > 24
    return audit, report, pairs


def number(text):
    return float(text.replace("−", "-").removeprefix("< "))


def shown(page, column):
    cells = page.locator(f".pair-table td[data-column={column}]")
    return np.array([number(each) for each in cells.all_text_contents()])


def look_up(page, first, second):
    page.get_by_label("Region", exact=True).fill(first)
    page.get_by_label("With", exact=True).fill(second)


def is_wider_than_the_screen(page):
    return page.evaluate("document.documentElement.scrollWidth > innerWidth")


def position(page, row, column):
    """Where a voxel of these scans' 24 rows and 16 columns is within the viewer's canvas."""
    chart = "viewer.main"
    left, top, width, height, zoom = page.evaluate(
        f"[{chart}.left, {chart}.top, {chart}.width, {chart}.height, "
        f"{chart}.canvas.getBoundingClientRect().width / {chart}.whole[0]]"
    )
    down = (row + 0.5) / 24
    if page.evaluate(f"{chart}.upwards"):
        down = 1 - down
    x = left + width * (column + 0.5) / 16
    y = top + height * down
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
        values = np.reshape(page.evaluate("Array.from(viewer.values)"), exact.shape)
        assert (np.isnan(values) == ~mask).all()
        assert np.abs(values - exact)[mask].max() < 0.005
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


def test_the_keyboard_moves_the_seed(opened):
    with opened(report_of(small_audit())) as page:
        assert page.title().endswith(MARKUP)
        canvas = page.locator("#viewer-canvas")
        canvas.click(position=position(page, 0, 0))
        expect(page.locator("#viewer-seed")).to_contain_text("outside the object")
        for key in ("Shift+ArrowUp", "Shift+ArrowRight", "ArrowLeft", "PageDown", "PageDown"):
            canvas.press(key)
        expect(page.locator("#viewer-seed")).to_contain_text("seed 9, 10, 0 (")


@WIDTHS
def test_the_viewers_readout_follows_the_seed(opened, realigned, width):
    with opened(realigned[1], width) as page:
        canvas = page.locator("#viewer-canvas")
        readout = page.locator("#viewer-pointer")
        page.locator("#viewer-slice").fill("1")
        canvas.click(position=position(page, 7, 6))
        expect(readout).to_have_text(re.compile(r"Voxel 6, 7, 1 .*: \+1\.00"))

        page.locator("#viewer-slice").fill("3")
        canvas.press("ArrowRight")
        expect(page.locator("#viewer-seed")).to_contain_text("seed 7, 7, 1 (")
        exact = realigned[0].seed((7, 7, 1)).induced["mag"].values[1, 7, 6]
        assert abs(number(readout.inner_text().rpartition(" ")[2]) - exact) <= 0.01


@WIDTHS
def test_the_first_screen_says_what_to_do_and_its_links_open(opened, realigned, width):
    audit, report, _ = realigned
    with opened(report, width) as page:
        assert not is_wider_than_the_screen(page)
        advice = page.get_by_text("Test connections by the q of the corrected matrix")
        expect(advice).to_be_in_viewport(ratio=1)
        link = page.get_by_role("link", name="Disattenuated matrix")
        expect(link).to_be_in_viewport(ratio=1)
        with page.expect_download() as download:
            link.click()
        matrix = report.with_name("sub 01#a_stat-disattenuated_relmat.tsv")
        assert Path(download.value.path()).read_bytes() == matrix.read_bytes()

        for address in page.evaluate("[...document.links].map((each) => each.href)"):
            parts = urlparse(address)
            assert Path(url2pathname(parts.path)).is_file()
            assert not parts.fragment or page.locator(f"#{parts.fragment}").count() == 1
        page.get_by_role("link", name="Look up a pair").click()
        expect(page.get_by_label("Region", exact=True)).to_be_in_viewport()
        page.get_by_role("link", name="summary.json").click()
        expect(page.locator("body")).to_contain_text(
            f'"regions": {len(audit.connectivity.region_a)}'
        )


@pytest.mark.parametrize(("width", "decimals"), [(360, 3), (1200, 3), (1200, 2)])
def test_any_pair_is_found_by_name(opened, realigned, width, decimals, monkeypatch):
    audit, report, pairs = realigned
    if decimals == 2:
        monkeypatch.setattr(connections, "MOST_FINE_PAIRS", 10)
        report = report_of(audit)
    chosen = [0, len(pairs["q"]) - 1, pairs["q"].argmin(), np.abs(pairs["induced"]).argmax()]
    chosen.append(np.flatnonzero(pairs["region_b"] == MARKUP)[3])
    with opened(report, width) as page:
        for at in chosen:
            names = [str(pairs["region_b"][at]), str(pairs["region_a"][at])]
            look_up(page, names[0].lower().replace("_", " "), names[1])
            expect(page.locator(".pair-table td.name")).to_have_text(names)
            expect(page.locator(".matrix-readout")).to_contain_text(" with ".join(names))
            rounding = 0.51 * 10**-decimals
            for column in "observed", "induced", "corrected", "disattenuated":
                assert shown(page, column) == pytest.approx([pairs[column][at]], abs=rounding)
            low, high = page.locator(".pair-table .interval").text_content().split(" to ")
            assert number(low) == pytest.approx(pairs["disattenuated_low"][at], abs=rounding)
            assert number(high) == pytest.approx(pairs["disattenuated_high"][at], abs=rounding)
            for column in "q", "q_uncorrected":
                expected = max(pairs[column][at], 1e-99)
                share = 0.06 if decimals == 3 else 0.4
                assert shown(page, column) == pytest.approx([expected], rel=share, abs=0)
        assert not is_wider_than_the_screen(page)

        regions = audit.connectivity.sizes["region_a"]
        look_up(page, "Area_1", "")
        expect(page.locator(".pair-count")).to_contain_text(f"{regions - 1} pairs.")
        look_up(page, "Area_1", "thalamus")
        expect(page.locator(".pair-count")).to_have_text("No region is called “thalamus”.")


@WIDTHS
def test_all_pairs_are_sorted_and_filtered(opened, realigned, width):
    _, report, pairs = realigned
    with opened(report, width) as page:
        most_induced = np.sort(np.abs(pairs["induced"]))[::-1]
        assert np.abs(shown(page, "induced")) == pytest.approx(most_induced[:12], abs=1e-4)
        heading = page.get_by_role("button", name="Corrected")
        for expected in np.sort(pairs["corrected"])[::-1], np.sort(pairs["corrected"]):
            heading.press("Enter")
            assert shown(page, "corrected") == pytest.approx(expected[:12], abs=1e-3)
        page.get_by_role("button", name="Next").click()
        assert shown(page, "corrected") == pytest.approx(expected[12:24], abs=1e-3)

        is_suspect = np.any([each for name, each in pairs.items() if name in SUSPICIONS], axis=0)
        for kind, chosen in [
            ("significant after correction", pairs["q"] < 0.05),
            ("induced 0.02 or more", np.abs(pairs["induced"]) >= 0.02),
            ("suspect pairs", is_suspect),
        ]:
            page.get_by_label("Show").select_option(label=kind)
            expect(page.locator(".pair-count")).to_contain_text(f"{chosen.sum():,} pairs.")
            expected = np.sort(pairs["corrected"][chosen])[:12]
            assert shown(page, "corrected") == pytest.approx(expected, abs=1e-3)
        assert all(page.locator(".pair-table td.remark").all_text_contents())

        for key in ("ArrowDown", "ArrowDown", "ArrowRight"):
            page.get_by_label("The disattenuated correlation").press(key)
        expect(page.locator(".pair-table td.name")).to_have_text(["Area_3", "Area_2"])


def test_the_page_of_aliases_fits_a_phone_and_leads_to_the_report(opened, realigned, tmp_path):
    folder = realigned[1].parent
    series = folder / "sub 01#a_part-mag_bold.nii.gz"
    audit = analysis.audit_run(series, atlas=folder.parent / "atlas.nii", detrend=True)
    report = audit.save(tmp_path)
    with opened(next(tmp_path.glob("*_aliasing-estimate.html")), 360) as page:
        assert not is_wider_than_the_screen(page)
        page.get_by_role("link", name="The run's report").click()
        page.wait_for_url(report.as_uri())
        page.wait_for_selector(".pair-table td")
        assert not is_wider_than_the_screen(page)
