"""Connections over subjects. Averaging shrinks the noise, but not what the protocol induces."""

from dataclasses import dataclass

import numpy as np

from ammust.arrays import Array
from analysis.audits.significance import LEVEL
from analysis.studies.inference import RunningSums, against_zero, q_values
from analysis.studies.pair_tables import PairTable
from analysis.studies.region_sets import RegionSet
from analysis.studies.subjects import PAIRWISE, Subjects

# A smaller induced correlation would need thousands of frames in all to show.
LEAST_INDUCED = 0.02
_AVERAGED = ("observed", "induced", "corrected", "leakage")
THROUGH_FISHER = ("observed", "corrected", "disattenuated")
# Fisher's z of 1 is infinite, and `corrected` may even pass 1.
_LARGEST_CORRELATION = 0.9999


@dataclass(frozen=True, eq=False)
class Group:
    """Runs of one protocol and one set of regions."""

    regions: RegionSet
    table: PairTable

    @property
    def subjects(self) -> int:
        return len(self.regions.by_subject())


def group_of(regions: RegionSet, subjects: Subjects) -> Group:
    """A subject's runs count as one, because they are not independent. Only one subject is in
    memory at a time."""
    count = len(regions.names)
    pairs = count * (count - 1) // 2
    plain = {name: RunningSums(pairs) for name in (*_AVERAGED, PAIRWISE)}
    fisher = {name: RunningSums(pairs) for name in THROUGH_FISHER}
    signs = np.zeros(pairs, np.float32)
    for runs in regions.by_subject():
        values = subjects.values(runs, regions.names, [*plain, "disattenuated"])
        for name, sums in plain.items():
            sums.add(values[name])
        for name, sums in fisher.items():
            sums.add(np.arctanh(values[name].clip(-_LARGEST_CORRELATION, _LARGEST_CORRELATION)))
        signs += values["induced"] > 0
        signs -= values["induced"] < 0
    present = plain["observed"].count
    means = {name: plain[name].mean() for name in _AVERAGED}
    p = against_zero(plain["corrected"])
    p_uncorrected = against_zero(plain["observed"])
    # Observed less corrected, so this is the paired test of the one against the other.
    p_induced = against_zero(plain["induced"])
    q = q_values(p)
    q_uncorrected = q_values(p_uncorrected)
    columns: dict[str, Array] = {
        "subjects": present,
        **means,
        "p": p,
        "q": q,
        "p_uncorrected": p_uncorrected,
        "q_uncorrected": q_uncorrected,
        "induced_in_all": (np.abs(signs) == present) & (np.abs(means["induced"]) >= LEAST_INDUCED),
        "only_uncorrected": (q_uncorrected < LEVEL) & (q >= LEVEL),
        "only_corrected": (q_uncorrected >= LEVEL) & (q < LEVEL),
        "p_induced": p_induced,
        "q_induced": q_values(p_induced),
        "disattenuated": plain[PAIRWISE].mean(),
        "subjects_disattenuated": plain[PAIRWISE].count,
        **{f"{name}_fisher": np.tanh(sums.mean()) for name, sums in fisher.items()},
    }
    return Group(regions, PairTable.of(regions.names, columns, present > 0))
