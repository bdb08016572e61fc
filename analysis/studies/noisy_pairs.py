"""A group's noise-free correlation where single subjects are too noisy to have one.

The mean covariance of two regions' signals is divided by their mean signal variances. To first
order that ratio is a mean of one value for each subject, and those values give its error.
"""

import numpy as np

from analysis.audits.attenuation import LEAST_SIGNAL
from analysis.studies.inference import RunningSums
from analysis.studies.region_sets import RegionSet
from analysis.studies.subjects import SIGNAL_COVARIANCE, Subjects

# A mean signal share counts from so many standard errors. Below, the first order fails.
_LEAST_CERTAINTY = 3


def ratio_of_means(
    group: RegionSet, names: tuple[str, ...], subjects: Subjects, covariance: RunningSums
) -> RunningSums:
    """`covariance` has summed the subjects' SIGNAL_COVARIANCE. Pairs of a region whose signal
    does not show even in the group stay empty."""
    people = group.by_subject()
    shares = [subjects.signal_shares(runs, names) for runs in people]
    of_regions = RunningSums(len(names))
    for each in shares:
        of_regions.add(each)
    least = np.maximum(LEAST_SIGNAL, _LEAST_CERTAINTY * np.sqrt(of_regions.variance_of_mean()))
    mean_share = np.where(of_regions.mean() > least, of_regions.mean(), np.nan)

    first, second = np.triu_indices(len(names), 1)
    scale = np.sqrt(mean_share[first] * mean_share[second])
    ratio = covariance.mean() / scale
    sums = RunningSums(len(first))
    for runs, share in zip(people, shares, strict=True):
        own = subjects.values(runs, names, [SIGNAL_COVARIANCE])[SIGNAL_COVARIANCE]
        excess = (share / mean_share - 1) / 2
        sums.add(own / scale - ratio * (excess[first] + excess[second]))
    return sums
