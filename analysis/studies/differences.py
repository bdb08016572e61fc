"""Groups of subjects, such as sites, and how much of their difference is thermal noise."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ammust import InputError
from ammust.arrays import Array, divide_or_zero
from analysis.audits.significance import false_discovery
from analysis.files.tables import is_missing, listed
from analysis.studies.connections import (
    FEWEST_SUBJECTS,
    LEVEL,
    MEASURES,
    matrices_of,
    regions_in,
)
from analysis.studies.listing import Run
from analysis.studies.overview import Audited

_COMPARED = [MEASURES.index(each) for each in ("observed", "corrected", "disattenuated")]
# Where more subjects than this lack a disattenuated value, the rest would be a biased sample.
_MOST_MISSING = 0.1


def groups_of(runs: Sequence[Run], column: str | None) -> dict[str, str]:
    """Each run's value in `column`, where it has one."""
    if column is None:
        return {}
    groups = {run.name: each for run in runs if not is_missing(each := run.facts.get(column, ""))}
    if len(set(groups.values())) < 2:
        columns = sorted({name for run in runs for name in run.facts})
        raise InputError(
            f"`group_by` needs a column with two or more values, which {column!r} is not. The "
            f"participants have the columns {listed(columns) or 'none'}."
        )
    return groups


@dataclass(frozen=True, eq=False)
class Difference:
    """`group` less `reference`, for each of the pairs in `names`."""

    group: str
    reference: str
    names: tuple[Array, Array]
    columns: dict[str, Array]
    errors: Array

    def summary(self) -> dict[str, Any]:
        """Mean squares are less what the subjects' own scatter gives."""
        before, after = self.columns["observed"], self.columns["without_noise"]
        powers = (
            np.mean(np.square([before, after]) - self.errors, axis=1)
            if len(before)
            else np.zeros(2)
        ).clip(0)
        return {
            "group": self.group,
            "reference": self.reference,
            "pairs": len(before),
            "pairs_disattenuated": int(self.columns["is_disattenuated"].sum()),
            "rms_observed": round(float(np.sqrt(powers[0])), 4),
            "rms_without_noise": round(float(np.sqrt(powers[1])), 4),
            "share_explained": round(float(np.clip(1 - powers[1] / powers[0], 0, 1)), 3)
            if powers[0]
            else None,
            "significant_uncorrected": int((self.columns["q_uncorrected"] < LEVEL).sum()),
            "significant": int((self.columns["q"] < LEVEL).sum()),
        }


def differences(audited: Sequence[Audited], groups: Mapping[str, str]) -> list[Difference]:
    """Each group against the first, by Welch's test. Protocols are pooled on purpose."""
    held = [each for each in audited if each.run.name in groups and each.connectivity.is_file()]
    regions = list({name: None for each in held for name in regions_in(each)})
    upper = np.triu_indices(len(regions), 1)
    values: dict[str, dict[str, list[Array]]] = {}
    for each in held:
        own = matrices_of(each, regions)[_COMPARED][:, *upper].astype(np.float32)
        values.setdefault(groups[each.run.name], {}).setdefault(each.run.subject, []).append(own)
    moments = {name: _moments(list(each.values())) for name, each in sorted(values.items())}
    found = []
    for name in list(moments)[1:]:
        (one, one_error, count), (other, other_error, other_count) = (
            moments[name],
            moments[min(moments)],
        )
        known = np.minimum(count, other_count)[0] >= FEWEST_SUBJECTS
        least = np.maximum(
            (1 - _MOST_MISSING) * np.array([count[0], other_count[0]]), FEWEST_SUBJECTS
        )
        is_full = (np.array([count[2], other_count[2]]) >= least).all(axis=0)
        change, one_error, other_error, count, other_count = (
            np.array([each[0], np.where(is_full, each[2], each[1])])
            for each in (one - other, one_error, other_error, count, other_count)
        )
        error = one_error + other_error
        degrees = divide_or_zero(
            error**2,
            one_error**2 / (count - 1).clip(1) + other_error**2 / (other_count - 1).clip(1),
        )
        p = 2 * special.stdtr(degrees, -np.abs(divide_or_zero(change, np.sqrt(error))))[:, known]
        before, after = change[:, known]
        columns = {
            "observed": before, "without_noise": after, "explained": before - after,
            "is_disattenuated": is_full[known],
            "p_uncorrected": p[0], "q_uncorrected": false_discovery(p[0]),
            "p": p[1], "q": false_discovery(p[1]),
        }  # fmt: skip
        first, second = (np.array(regions)[each[known]] for each in upper)
        found.append(Difference(name, min(moments), (first, second), columns, error[:, known]))
    return found


def _moments(subjects: list[list[Array]]) -> tuple[Array, Array, Array]:
    """The mean over subjects, its variance, and their number."""
    values = np.ma.stack([np.ma.masked_invalid(runs).mean(axis=0) for runs in subjects]).astype(
        float
    )
    count = np.ma.count(values, axis=0)
    return values.mean(axis=0).filled(0), values.var(axis=0).filled(0) / (count - 1).clip(1), count


def in_words(summary: Mapping[str, Any]) -> str:
    names = f"{summary['group']} and {summary['reference']}"
    left = summary["pairs"] - summary["pairs_disattenuated"]
    if summary["share_explained"] is None:
        return (
            f"Between {names} there is no difference beyond the subjects' own, or too few subjects."
        )
    return (
        f"Thermal noise explains {summary['share_explained']:.0%} of the squared difference "
        f"between {names}: {summary['significant_uncorrected']} connections differ before it is "
        f"taken out, and {summary['significant']} after."
    ) + (
        f" In {left:,} of {summary['pairs']:,} pairs a region is nearly all noise, so only the "
        "induced correlation is taken out, and not the attenuation."
    ) * bool(left)
