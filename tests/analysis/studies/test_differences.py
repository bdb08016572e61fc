"""How much of a difference between sites is noise, where the truth is known."""

import numpy as np
import pandas as pd
import pytest

from tests.analysis.studies.made_up import drawn, study_of

pytestmark = pytest.mark.usefixtures("no_pictures")
REGIONS = 36


@pytest.fixture
def compared(tmp_path, monkeypatch):
    """Site B has four times the thermal variance of site A."""

    def compare(noise, loadings_of_b=lambda loadings: loadings):
        rng = np.random.default_rng(0)
        loadings = rng.normal([0.8, 0, 0], 0.45, (REGIONS, 3))
        runs = {}
        for number in range(30):
            is_b = number % 2
            own = loadings_of_b(loadings) if is_b else loadings
            own = own + rng.normal(0, 0.15, own.shape)
            signal = own @ own.T + 0.5 * np.eye(REGIONS)
            thermal = np.diag(noise * np.diag(signal) * 4**is_b * rng.lognormal(0, 0.3))
            cells = {"site": "AB"[is_b]}
            runs[f"sub-{number}"] = drawn(rng, signal, thermal, 200, cells=cells)
        summary = study_of(runs, tmp_path, monkeypatch, group_by="site")
        return summary, pd.read_csv(tmp_path / "out/study-differences.tsv", sep="\t")

    return compare


def test_attenuation_is_no_difference_however_noisy_the_regions_are(compared):
    """The last regions' signal shows only over a group, or not even there."""
    summary, table = compared(np.geomspace(0.1, 6, REGIONS))
    assert (table.p_uncorrected < 0.05).mean() > 0.5
    noisiest = np.maximum(table.region_a, table.region_b)
    assert table.is_disattenuated[noisiest <= 24].all()
    assert (~table.is_disattenuated).sum() > 100
    assert (table.p[table.is_disattenuated] < 0.05).mean() < 0.08
    assert (table.p[~table.is_disattenuated] < 0.05).mean() < 0.02
    assert f"In {(~table.is_disattenuated).sum()} of 630 pairs" in summary["finding"]


@pytest.mark.slow
def test_a_difference_that_is_all_attenuation_is_explained(compared):
    [facts] = compared(np.full(REGIONS, 0.3))[0]["differences"]
    assert facts["pairs_disattenuated"] == 630
    assert facts["share_explained"] > 0.9
    assert facts["significant_uncorrected"] > 300 and facts["significant"] < 5


@pytest.mark.slow
def test_a_true_difference_stays_also_in_noisy_regions(compared):
    flips = np.where(np.arange(REGIONS) % 3 == 0, -1, 1)
    _, table = compared(np.geomspace(0.1, 6, REGIONS), lambda each: each * flips[:, None])
    is_changed = flips[table.region_a - 1] != flips[table.region_b - 1]
    assert (table.p[~is_changed] < 0.05).mean() < 0.08
    assert (table.p[is_changed & table.is_disattenuated] < 0.05).mean() > 0.6
    # The test of opposite signs is weak, but finds many times what chance would.
    assert (table.p[is_changed & ~table.is_disattenuated] < 0.05).mean() > 5 * 0.05
