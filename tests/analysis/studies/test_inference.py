"""The tests from running sums equal statsmodels' on the whole data."""

import numpy as np
from scipy import stats
from statsmodels.stats.weightstats import DescrStatsW, ttest_ind

from analysis.studies.inference import RunningSums, against_zero, between, q_values


def sums_of(values):
    sums = RunningSums(values.shape[1])
    for row in values:
        sums.add(row)
    return sums


def test_both_tests_equal_statsmodels_with_missing_subjects():
    rng = np.random.default_rng(0)
    one = rng.normal(0.05, 0.1, (14, 30)).astype(np.float32)
    other = rng.normal(0, 0.3, (9, 30)).astype(np.float32)
    one[rng.random(one.shape) < 0.2] = np.nan
    known = [column[np.isfinite(column)].astype(float) for column in one.T]
    np.testing.assert_allclose(
        against_zero(sums_of(one)), [DescrStatsW(each).ttest_mean()[1] for each in known], 1e-9
    )
    welch = [
        ttest_ind(first, second.astype(float), usevar="unequal")[1]
        for first, second in zip(known, other.T, strict=True)
    ]
    np.testing.assert_allclose(between(sums_of(one), sums_of(other)), welch, 1e-9)


def test_too_few_or_equal_subjects_are_not_tested_and_do_not_count_towards_q():
    values = np.array([[0.3, 0.1, 0.2, 0.1], [0.3, 0.2, 0.3, -0.1], [0.3, np.nan, 0.25, 0.3]])
    p = against_zero(sums_of(values))
    assert np.isnan(p[:2]).all()
    np.testing.assert_allclose(q_values(p), [np.nan, np.nan, *stats.false_discovery_control(p[2:])])
