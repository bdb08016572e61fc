import json

import numpy as np
import pytest
from scipy import stats

import analysis
import recon
from analysis.comparison.detection import patches_in
from analysis.comparison.false_connections import rejection_rate
from analysis.comparison.protocols import Subject
from analysis.files.tables import read_table
from analysis.timeseries.smoothing import Smoothing
from tests.support import random_complex, small_head, to_kspace

RUNS, FRAMES = 10, 40


@pytest.fixture(scope="module")
def kspace():
    image, maps = small_head(32, 24, 4)
    return to_kspace(maps * image) + 0.003 * random_complex(np.random.default_rng(0), 4, 32, 24)


@pytest.fixture(scope="module")
def multiband_run(tmp_path_factory):
    path = tmp_path_factory.mktemp("compare") / "run.h5"
    settings = {"matrix": (24, 32), "slices": 2, "acceleration": 2, "multiband": 2, "networks": 0}
    recon.simulate(path, recon.Simulation(frames=RUNS * FRAMES, caipi_shift=0.25, **settings))
    scan = recon.read(path)
    return (
        scan,
        recon.Sense().fit(scan).reconstruct(scan).values,
        Subject(scan, 24, [recon.Sense()]).mask("acquired"),
    )


@pytest.mark.parametrize(("correlation", "frames"), [(0, 10), (0.6, 10), (-0.15, 150)])
def test_the_rejection_rate_is_that_of_scipys_test(correlation, frames):
    one, other = np.random.default_rng(0).standard_normal((2, 20_000, frames))
    other = correlation * one + np.sqrt(1 - correlation**2) * other
    counted = np.mean(stats.pearsonr(one, other, axis=1).pvalue < 0.05)
    rate = rejection_rate(np.array([correlation, 0]), frames)
    assert abs(rate[0] - counted) < 4 * np.sqrt(counted * (1 - counted) / len(one))
    assert rate[1] == pytest.approx(0.05, abs=1e-7)


@pytest.mark.parametrize(("fwhm", "share"), [(0, 0), (0, 0.4), (15, 0)])
def test_the_expected_false_connections_are_those_of_a_simulated_run(multiband_run, fwhm, share):
    """The prediction sees the run's calibration lines and its mean image."""
    scan, images, mask = multiband_run
    protocol = {"accelerations": 2, "multiband": 2, "fwhm": fwhm, "in_plane": True}
    result = analysis.compare(scan, frames=FRAMES, physiological_share=share, **protocol)
    smoother = Smoothing(fwhm, in_plane=True).operator(scan)
    series = np.abs(smoother.apply(images) if smoother else images).astype(float)[:, mask]
    physiology = np.random.default_rng(0).standard_normal(series.shape) * series.std(axis=0)
    series += physiology * np.sqrt(share / (1 - share))
    slices, rows, columns = (np.abs(np.subtract.outer(at, at)) for at in np.nonzero(mask))
    pairs = np.triu((columns == 0) & ((slices > 0) | (np.minimum(rows, 32 - rows) >= 8)), 1)
    critical = stats.beta(FRAMES / 2 - 1, FRAMES / 2 - 1, -1, 2).isf(0.025)
    counts = [
        np.sum(np.abs(np.corrcoef(run.T)[pairs]) > critical) - 0.05 * pairs.sum()
        for run in np.split(series, RUNS)
    ]
    expected, error = result.table.false_connections.item(), stats.sem(counts)
    assert abs(expected - np.mean(counts)) < 4 * error < 0.3 * expected


def test_figures_are_those_of_an_audit_and_swapping_exchanges_the_axes(kspace):
    method = recon.Sense(noise=2e-5 * np.eye(4))
    settings = {"accelerations": 2, "methods": method, "directions": ("acquired", "swapped")}
    table = analysis.compare(recon.read(kspace, axes="coil,y,x"), **settings).table
    for at, axes in enumerate(["coil,y,x", "coil,x,y"]):
        scan = recon.read(kspace, axes=axes, accelerate=2)
        figures = analysis.audit(scan, method.fit(scan)).summary["figures"]
        assert table.gfactor_mean[at] == pytest.approx(figures["gfactor_mean"], abs=0.002)
        median = figures["strongest_correlation_median"]
        assert table.correlation_median[at] == pytest.approx(median, abs=0.005)
    assert abs(table.correlation_median[0] - table.correlation_median[1]) > 0.05


def test_calibration_lines_alone_give_the_full_scans_noise_and_warn_of_the_count(kspace):
    central = kspace * (np.abs(np.arange(32) - 15.5) < 8)[:, None]
    settings = {"accelerations": 2, "methods": recon.Sense(noise=2e-5 * np.eye(4))}
    full, partial = (
        analysis.compare(recon.read(each, axes="coil,y,x"), **settings)
        for each in (kspace, central)
    )
    for name in ("gfactor_mean", "correlation_median"):
        assert partial.table[name].item() == pytest.approx(full.table[name].item(), rel=0.1)
    assert partial.table.false_connections > full.table.false_connections
    assert "16 of 32 lines" in partial.warnings[-1]
    assert not full.warnings


def test_the_command_keeps_going_past_a_protocol_that_cannot_run(kspace, cli, tmp_path):
    np.save(source := tmp_path / "a $b^$.npy", kspace)
    command = ["compare", source, "--axes", "coil,y,x", "-o", tmp_path / "out"]
    lists = ["--accelerate", "5,1,2", "--method", "sense,sos", "--set", "tikhonov=0.001"]
    assert cli(*command, *lists).stdout.count("cannot run") == 3
    table = read_table(tmp_path / "out" / "a $b^$_compare.tsv")
    rows = [dict(zip(table.columns, row, strict=True)) for row in table.rows]
    assert [row["obtained"] != "" for row in rows] == [False, True, True, False, True, False]
    assert "4 coils" in rows[0]["note"]
    assert "only combines fully sampled" in rows[5]["note"]
    assert [row["false_connections"] for row in rows[:2]] == ["n/a", "0"]
    assert float(rows[2]["false_connections"]) > 10
    record = json.loads((tmp_path / "out" / "a $b^$_compare.json").read_text())
    assert record["methods"][0]["tikhonov"] == 0.001
    assert (tmp_path / "out" / "a $b^$_compare.png").read_bytes().startswith(b"\x89PNG")

    assert "exists already" in cli(*command, status=2).stderr
    refusals = {
        "--accelerate 2.5": "whole numbers",
        "--accelerate 0": "1 or more",
        "--accelerate 9": "No protocol can run",
        "--multiband 2": "does not divide 1 slices",
        "--caipi-shift 1/3": "goes with a --multiband",
        "--direction AP": "acquired and swapped",
        "--fwhm ,": "has no value",
        "--frames 5": "at least 10",
        "--physiological-share 1": "below 1",
        "--task-amplitude 5": "such as 0.01",
        "--command true": "None of the methods runs --command",
        "--set nothing=1": "None of the methods",
    }
    for flags, message in refusals.items():
        assert message in cli(*command, "--overwrite", *flags.split(), status=2).stderr


@pytest.mark.slow
def test_power_and_leaked_activation_are_those_of_a_simulated_task(kspace, monkeypatch):
    """One patch responds in half of the frames, and a plain t-test looks for it."""
    monkeypatch.setattr("analysis.comparison.detection._PATCHES", 1)
    frames, runs, amplitude, sigma = 40, 80, 0.06, 0.02
    image, maps = small_head(32, 24, 4)
    method = recon.Sense(
        tikhonov=0.2,
        sensitivities=maps,
        sensitivity_axes="coil,y,x",
        noise=2 * sigma**2 * np.eye(4),
    )
    pilot = recon.read(kspace, axes="coil,y,x")
    settings = {"accelerations": 4, "methods": method, "task_amplitude": amplitude}
    table = analysis.compare(pilot, frames=frames, **settings).table

    mask = Subject(pilot, 24, [method]).mask("acquired")
    patch = patches_in(mask, is_swapped=False)[0].image(mask)[0]
    is_on = np.arange(runs * frames) % 2 == 1
    objects = image * (1 + amplitude * patch * is_on[:, None, None])
    noise = sigma * random_complex(np.random.default_rng(1), runs * frames, 4, 32, 24)
    run = recon.read(to_kspace(maps * objects[:, None]) + noise, axes="time,coil,y,x", accelerate=4)
    series = np.abs(method.fit(run).reconstruct(run).values).reshape(runs, frames, 32, 24)
    is_active = stats.ttest_ind(series[:, ::2], series[:, 1::2], axis=1).pvalue < 0.001
    aliases = np.any([np.roll(patch, rows, axis=0) for rows in (8, 16, 24)], axis=0) & mask[0]
    found, copies = (is_active[:, each].sum(axis=1) / patch.sum() for each in (patch, aliases))
    for counted, expected in ((found, table.detection_power), (copies, table.leaked_activation)):
        assert abs(expected.item() - counted.mean()) < 4 * stats.sem(counted) < 0.3 * expected
