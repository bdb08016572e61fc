"""Groups of subjects, such as sites, and how much of their difference is thermal noise."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from analysis.audits.headline import counted
from analysis.audits.significance import LEVEL
from analysis.files.tables import is_missing, listed
from analysis.settings.audit import declared_as
from analysis.studies.connectomes import Connectome
from analysis.studies.inference import FEWEST_SUBJECTS, RunningSums, against_zero, between, q_values
from analysis.studies.listing import Run, lookalike_warnings
from analysis.studies.noisy_pairs import ratio_of_means
from analysis.studies.pair_tables import PairTable
from analysis.studies.protocols import TASK, Protocol, analysis_of, contrasted
from analysis.studies.region_sets import RegionSet
from analysis.studies.subjects import PAIRWISE, SIGNAL_COVARIANCE, Subjects

# Where more subjects than this lack a disattenuated value, the rest would be a biased sample.
_MOST_MISSING = 0.1
_RATIO = "ratio_of_means"


@dataclass(frozen=True)
class Grouping:
    """The value of each run in the column that `group_by` names, where it has one."""

    column: str
    labels: dict[str, str]
    warnings: list[str] = field(default_factory=list)


def grouping_of(runs: Sequence[Run], column: str | None) -> Grouping | None:
    if column is None:
        return None
    columns = sorted({name for run in runs for name in run.facts})
    alike = [each for each in columns if each.casefold() == column.casefold()]
    heading = column if column in columns or not alike else alike[0]
    cells = {run.name: run.facts.get(heading, "") for run in runs}
    labels = {name: cell for name, cell in cells.items() if not is_missing(cell)}
    if len(set(labels.values())) < 2:
        raise InputError(
            f"`group_by` needs a column with two or more values, which {column!r} is not. The "
            f"participants have the columns {listed(columns) or 'none'}."
        )
    warnings = lookalike_warnings(labels.values(), f"values of {heading!r}")
    if without := [name for name in cells if name not in labels]:
        warnings.append(
            f"The comparison leaves out {counted(len(without), 'run')} without a single value of "
            f"{heading!r}: {listed(without, 5)}."
        )
    return Grouping(heading, labels, warnings)


@dataclass(frozen=True, eq=False)
class Comparison:
    """Groups whose runs agree in task, cleaning and regions. Their acquisitions may differ."""

    analysis: Protocol
    regions: RegionSet
    groups: dict[str, RegionSet]

    def obstacles(self, other: "Comparison") -> list[str]:
        """Why its runs are not compared with those of `other`."""
        reasons = contrasted([self.analysis], [other.analysis])
        if self.regions is not other.regions:
            reasons.append(f"the regions ({self.regions.title} against {other.regions.title})")
        return reasons


def comparisons(sets: Sequence[RegionSet], grouping: Grouping) -> list[Comparison]:
    """Each with its groups in order. Some may have one group only, and nothing to compare."""
    # To compare two ways of cleaning, a table names that option's column.
    option = declared_as(grouping.column)
    varied = option.long_flag if option else grouping.column.lower()
    found = []
    for regions in sets:
        parts: dict[str, dict[str, list[Connectome]]] = {}
        for each in regions.members:
            if label := grouping.labels.get(each.series.run.name):
                analysis = analysis_of(each.series.protocol)
                analysis.pop(varied, None)
                groups = parts.setdefault(json.dumps(analysis, sort_keys=True), {})
                groups.setdefault(label, []).append(each)
        for key, groups in parts.items():
            subsets = {label: regions.subset(groups[label]) for label in sorted(groups)}
            found.append(Comparison(json.loads(key), regions, subsets))
    return found


@dataclass(frozen=True, eq=False)
class Difference:
    """`group` less `reference`. `errors` are the variances of the two columns of differences."""

    comparison: Comparison
    group: str
    reference: str
    table: PairTable
    errors: dict[str, Array]

    def summary(self) -> dict[str, Any]:
        columns = self.table.columns
        before = self._mean_square("observed")
        after = self._mean_square("without_noise")
        sides = [self.comparison.groups[each].members for each in (self.group, self.reference)]
        own, others = ({each.series.run.subject for each in side} for side in sides)
        return {
            "group": self.group,
            "reference": self.reference,
            "pairs": len(self.table),
            "pairs_disattenuated": int(columns["is_disattenuated"].sum()),
            "rms_observed": round(before**0.5, 4),
            "rms_without_noise": round(after**0.5, 4),
            "share_explained": round(max(1 - after / before, 0), 3) if before else None,
            "significant_uncorrected": int((columns["q_uncorrected"] < LEVEL).sum()),
            "significant": int((columns["q"] < LEVEL).sum()),
            "subjects": len(own),
            "reference_subjects": len(others),
            "subjects_in_both": len(own & others),
            "task": self.comparison.analysis.get(TASK),
            "atlas": self.comparison.regions.title,
            "differ_in": contrasted(*([each.series.protocol for each in side] for side in sides)),
            "is_comparable": True,
        }

    def _mean_square(self, column: str) -> float:
        """Less what the subjects' own scatter gives."""
        excess = self.table.columns[column] ** 2 - self.errors[column]
        return max(float(excess.mean()), 0.0) if len(excess) else 0.0


def differences(comparison: Comparison, subjects: Subjects) -> Iterator[Difference]:
    """Each group against the first that is large enough, by Welch's test."""
    groups = comparison.groups
    if len(groups) < 2:
        return
    names = comparison.regions.names
    large = (label for label, each in groups.items() if len(each.by_subject()) >= FEWEST_SUBJECTS)
    reference = next(large, min(groups))
    other = _sums(groups[reference], names, subjects)
    for label in groups:
        if label != reference:
            table, errors = _compared(names, _sums(groups[label], names, subjects), other)
            yield Difference(comparison, label, reference, table, errors)


def incomparable(found: Sequence[Comparison]) -> Iterator[dict[str, Any]]:
    """An entry like `Difference.summary` for each group that no other can be compared with."""
    first: dict[str, Comparison] = {}
    for comparison in found:
        first = dict.fromkeys(comparison.groups, comparison) | first
    compared = {label for each in found if len(each.groups) > 1 for label in each.groups}
    reference = min(compared or first, default="")
    for label in sorted(first.keys() - compared - {reference}):
        own = first[label]
        other = first[reference]
        counts = ("pairs", "pairs_disattenuated", "significant_uncorrected", "significant")
        yield {
            "group": label,
            "reference": reference,
            **dict.fromkeys((*counts, "rms_observed", "rms_without_noise", "subjects_in_both"), 0),
            **dict.fromkeys(("share_explained", "task", "atlas")),
            "subjects": len(own.groups[label].by_subject()),
            "reference_subjects": len(other.groups[reference].by_subject()),
            "differ_in": own.obstacles(other),
            "is_comparable": False,
        }


def _sums(group: RegionSet, names: tuple[str, ...], subjects: Subjects) -> dict[str, RunningSums]:
    pairs = len(names) * (len(names) - 1) // 2
    sums = {name: RunningSums(pairs) for name in ("observed", PAIRWISE, SIGNAL_COVARIANCE)}
    for runs in group.by_subject():
        for name, values in subjects.values(runs, names, list(sums)).items():
            sums[name].add(values)
    return sums | {_RATIO: ratio_of_means(group, names, subjects, sums[SIGNAL_COVARIANCE])}


def _compared(
    names: Sequence[str], one: dict[str, RunningSums], other: dict[str, RunningSums]
) -> tuple[PairTable, dict[str, Array]]:
    def tested(name: str) -> Array:
        """The difference, its variance, and p."""
        first, second = one[name], other[name]
        variance = first.variance_of_mean() + second.variance_of_mean()
        return np.array([first.mean() - second.mean(), variance, between(first, second)])

    def has_enough(sums: dict[str, RunningSums]) -> Array:
        least = np.maximum((1 - _MOST_MISSING) * sums["observed"].count, FEWEST_SUBJECTS)
        return sums[PAIRWISE].count >= least

    before, error_before, p_before = tested("observed")
    # Each pair gets the best of three ways that its regions' signal allows.
    result = tested(SIGNAL_COVARIANCE)
    result[2] = _of_opposite_signs(one[SIGNAL_COVARIANCE], other[SIGNAL_COVARIANCE])
    of_means = tested(_RATIO)
    has_ratio = np.isfinite(of_means[1])
    has_pairwise = has_enough(one) & has_enough(other)
    result = np.where(has_ratio, of_means, result)
    after, error_after, p_after = np.where(has_pairwise, tested(PAIRWISE), result)
    columns = {
        "observed": before,
        "without_noise": after,
        "explained": before - after,
        "is_disattenuated": has_pairwise | has_ratio,
        "p_uncorrected": p_before,
        "q_uncorrected": q_values(p_before),
        "p": p_after,
        "q": q_values(p_after),
    }
    kept = np.isfinite(error_before + error_after)
    errors = {"observed": error_before[kept], "without_noise": error_after[kept]}
    return PairTable.of(names, columns, kept), errors


def _of_opposite_signs(one: RunningSums, other: RunningSums) -> Array:
    """The p-value of a difference that no attenuation could make, however strong it is."""
    p = np.maximum(against_zero(one), against_zero(other))
    return np.where(np.isnan(p) | (one.mean() * other.mean() < 0), p, 1.0)
