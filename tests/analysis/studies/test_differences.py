"""How much of a difference between sites is noise, where the truth is known."""

from types import SimpleNamespace

import numpy as np
import pytest

from analysis.studies import differences as module
from analysis.studies.connections import MEASURES


def compared(monkeypatch, true_difference, noisy_regions=0):
    """Site B keeps 0.6 of each connection, and site A all of it."""
    rng, names = np.random.default_rng(0), [str(each) for each in range(40)]
    truth, change = rng.uniform(0, 0.6, (40, 40)), rng.normal(0, true_difference, (40, 40))
    runs = []
    for number in range(60):
        own = truth + change * (number % 2) + rng.normal(0, 0.05, truth.shape)
        observed, full = own * (1, 0.6)[number % 2], own.copy()
        full[:noisy_regions] = np.nan
        values = dict.fromkeys(MEASURES, observed) | {"disattenuated": full}
        run = SimpleNamespace(name=str(number), subject=str(number))
        file = SimpleNamespace(is_file=lambda: True)
        runs.append(SimpleNamespace(run=run, connectivity=file, values=values))
    monkeypatch.setattr(module, "regions_in", lambda _: names)
    monkeypatch.setattr(module, "matrices_of", lambda each, _: np.array([*each.values.values()]))
    [found] = module.differences(runs, {str(n): "AB"[n % 2] for n in range(60)})
    return found.summary()


def test_a_difference_that_is_all_attenuation_is_explained(monkeypatch):
    summary = compared(monkeypatch, 0)
    assert summary["share_explained"] > 0.98
    assert summary["significant_uncorrected"] > 600 and summary["significant"] < 5


def test_a_true_difference_stays(monkeypatch):
    before = (0.4**2 * 0.12) + (0.6 * 0.1) ** 2
    assert compared(monkeypatch, 0.1)["share_explained"] == pytest.approx(
        1 - 0.01 / before, abs=0.1
    )


def test_pairs_without_a_disattenuated_value_are_still_compared(monkeypatch):
    summary = compared(monkeypatch, 0, noisy_regions=10)
    assert (summary["pairs"], summary["pairs_disattenuated"]) == (780, 435)
    assert "In 345 of 780 pairs" in module.in_words(summary)
