"""A task's effects in each region, tested over subjects."""

from typing import Any

import numpy as np

from ammust.arrays import Array
from analysis.files.tables import MISSING, read_table
from analysis.studies.connectomes import Connectome
from analysis.studies.inference import FEWEST_SUBJECTS, LEAST_ERROR, q_values
from analysis.studies.record import ACTIVATION
from analysis.studies.region_sets import RegionSet

COLUMNS = ("contrast", "region", "subjects", "effect", "standard_error", "t", "p", "q")


def group_activation(regions: RegionSet) -> list[dict[str, Any]]:
    """A row for each contrast and region, with the false discovery rate within each contrast.

    A subject's runs are averaged first. Then the subjects are the sample, as random effects.
    """
    contrasts: dict[str, dict[str, list[float]]] = {}
    for runs in regions.by_subject():
        own: dict[tuple[str, str], list[float]] = {}
        for run in runs:
            for key, effect in _effects(run).items():
                own.setdefault(key, []).append(effect)
        for (contrast, region), effects in own.items():
            mean = sum(effects) / len(effects)
            contrasts.setdefault(contrast, {}).setdefault(region, []).append(mean)
    rows = []
    for contrast, by_region in contrasts.items():
        names = [name for name in regions.names if name in by_region]
        tests = [_tested(np.array(by_region[name])) for name in names]
        q = q_values(np.array([each["p"] for each in tests]))
        rows += [
            {"contrast": contrast, "region": name, **test, "q": value}
            for name, test, value in zip(names, tests, q.tolist(), strict=True)
        ]
    return rows


def _effects(run: Connectome) -> dict[tuple[str, str], float]:
    """By contrast and region."""
    path = run.path.with_name(run.stem + ACTIVATION)
    if path.name not in run.series.record.outputs:
        return {}
    table = read_table(path)
    contrast, region, effect = map(table.columns.index, ("contrast", "region", "effect"))
    return {
        (row[contrast], row[region]): float(row[effect])
        for row in table.rows
        if row[effect] != MISSING
    }


def _tested(effects: Array) -> dict[str, Any]:
    row = {"subjects": len(effects), "effect": float(effects.mean())}
    if len(effects) < FEWEST_SUBJECTS or effects.std() <= LEAST_ERROR:
        return row | dict.fromkeys(("standard_error", "t", "p"), np.nan)
    from statsmodels.stats.weightstats import DescrStatsW

    sample = DescrStatsW(effects)
    t, p, _ = sample.ttest_mean()
    return row | {"standard_error": float(sample.std_mean), "t": float(t), "p": float(p)}
