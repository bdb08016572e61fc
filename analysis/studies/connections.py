"""Connections over subjects. Averaging shrinks the noise, but not what the protocol induces."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from scipy import special

from ammust.arrays import Array
from analysis.audits.significance import false_discovery
from analysis.files.tables import MISSING, read_table
from analysis.studies.overview import Audited

FEWEST_SUBJECTS = 3
LEVEL = 0.05
# A smaller induced correlation would need thousands of frames in all to show.
LEAST_INDUCED = 0.02
MEASURES = ("observed", "induced", "corrected", "leakage", "disattenuated")
# Each run may have the atlas in its own space, and lose a few regions there.
_LEAST_SHARED_REGIONS = 0.9


@dataclass(frozen=True, eq=False)
class Pool:
    """Runs of one protocol and one set of regions. Each column has a value for each of `pairs`."""

    series: list[Audited]
    regions: list[str]
    pairs: tuple[Array, Array]
    columns: dict[str, Array]

    @property
    def subjects(self) -> int:
        return len({each.run.subject for each in self.series})

    def rows(self, chosen: Array) -> Iterator[tuple[object, ...]]:
        names = ([self.regions[index] for index in each[chosen]] for each in self.pairs)
        return zip(*names, *(each[chosen].tolist() for each in self.columns.values()), strict=True)


def pools_of(protocol: Sequence[Audited]) -> list[Pool]:
    found = [(regions_in(each), each) for each in protocol if each.connectivity.is_file()]
    found = [(regions, each) for regions, each in found if regions]
    sets: list[tuple[dict[str, None], list[Audited]]] = []
    for regions, each in sorted(found, key=lambda item: -len(item[0])):
        for known, members in sets:
            shared = len(known.keys() & regions.keys()) / len(known | regions)
            if region_files(each) == region_files(members[0]) or shared >= _LEAST_SHARED_REGIONS:
                known.update(regions)
                members.append(each)
                break
        else:
            sets.append((regions, [each]))
    return [_pooled(members, list(regions)) for regions, members in sets]


def region_files(series: Audited) -> tuple[str | None, ...]:
    return tuple(map(series.run.settings.get, ("atlas", "atlas_names", "spheres")))


def regions_in(series: Audited) -> dict[str, None]:
    table = read_table(series.connectivity)
    places = [table.columns.index(each) for each in ("region_a", "region_b")]
    return dict.fromkeys(row[at] for row in table.rows for at in places)


def matrices_of(series: Audited, regions: Sequence[str]) -> Array:
    """(measure, region, region), with NaN for what the run lacks."""
    table, index = read_table(series.connectivity), {name: at for at, name in enumerate(regions)}
    cells = dict(zip(table.columns, zip(*table.rows, strict=True), strict=False))
    first, second = ([index[name] for name in cells[each]] for each in ("region_a", "region_b"))
    matrices = np.full((len(MEASURES), len(regions), len(regions)), np.nan)
    for matrix, measure in zip(matrices, MEASURES, strict=True):
        if measure in cells:
            values = [np.nan if cell == MISSING else float(cell) for cell in cells[measure]]
            matrix[first, second] = matrix[second, first] = values
    return matrices


def _pooled(series: list[Audited], regions: list[str]) -> Pool:
    """A subject's runs are averaged first, because they are not independent."""
    rows, columns = np.triu_indices(len(regions), 1)
    count, total, squares, signs = np.zeros((4, len(MEASURES), len(rows)))
    series = sorted(series, key=lambda each: (each.run.subject, each.name))
    for _, own in groupby(series, lambda each: each.run.subject):
        runs = np.array([matrices_of(each, regions)[:, rows, columns] for each in own])
        present = np.isfinite(runs).sum(axis=0)
        values = np.nansum(runs, axis=0) / present.clip(1)
        count += present > 0
        total += values
        squares += values**2
        signs += np.sign(values)
    held = count.any(axis=0)
    count, total, squares, signs = (each[:, held] for each in (count, total, squares, signs))
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = total / count
        error = np.sqrt((squares / count - mean**2).clip(0) / (count - 1))
        is_testable = (count >= FEWEST_SUBJECTS) & (error > 1e-7)
        p = np.where(is_testable, 2 * special.stdtr(count - 1, -np.abs(mean / error)), np.nan)
    observed, induced, corrected, *_ = range(len(MEASURES))
    q, q_uncorrected = false_discovery(p[corrected]), false_discovery(p[observed])
    result = {
        "subjects": count[observed].astype(int),
        **dict(zip(MEASURES[:4], mean[:4], strict=True)),
        "p": p[corrected],
        "q": q,
        "p_uncorrected": p[observed],
        "q_uncorrected": q_uncorrected,
        "induced_in_all": (np.abs(signs[induced]) == count[induced])
        & (np.abs(mean[induced]) >= LEAST_INDUCED),
        "only_uncorrected": (q_uncorrected < LEVEL) & (q >= LEVEL),
        "only_corrected": (q_uncorrected >= LEVEL) & (q < LEVEL),
        # Observed less corrected, so this is the paired test of the one against the other.
        "p_induced": p[induced],
        "q_induced": false_discovery(p[induced]),
        "disattenuated": mean[4],
    }
    return Pool(series, regions, (rows[held], columns[held]), result)
