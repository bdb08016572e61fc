"""Every pair of regions, packed for the page's matrices and its table of pairs.

scripts/pairs.js reads them. Pairs are in the order of the upper triangle, row by row.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ammust.arrays import Array
from ammust.lazy import xr
from analysis.audits.effect_size import NEGLIGIBLE
from analysis.audits.significance import LEVEL
from analysis.report.packing import packed, packed_codes, quantised

# A pair takes about 8 bytes of the page with three decimals, and 5 with two.
MOST_FINE_PAIRS = 600_000
MOST_PAIRS = 5_000_000
# Each column with an earlier one that it resembles: the page holds only their difference.
_CORRELATIONS = {
    "observed": None,
    "corrected": "observed",
    "disattenuated": "corrected",
    "disattenuated_low": "disattenuated",
    "disattenuated_high": "disattenuated",
}
_Q_VALUES = {"q": None, "q_uncorrected": "q"}
# These are mostly near zero, and get one more decimal.
_EXPLANATIONS = ("induced", "leakage", "slice_signal")
_SUSPICIONS = ("only_uncorrected", "leakage_could_explain", "slice_signal_could_explain")
_LEAST_Q = 1e-99
# Among more regions than this, a few strong pairs must not bleach the rest.
_FEW_REGIONS = 30


def pack_pairs(tests: xr.Dataset, pairs_in_page: int) -> dict[str, Any]:
    """`pairs_in_page` counts those of all atlases, and sets the precision."""
    is_fine = pairs_in_page <= MOST_FINE_PAIRS
    decimals = 3 if is_fine else 2
    upper = ~np.tri(tests.sizes["region_a"], dtype=bool)

    def column(name: str) -> Array:
        return np.asarray(tests[name].values[upper])

    def logarithm(name: str) -> Array:
        return np.log10(column(name).clip(_LEAST_Q))

    columns = _packed_as_differences(column, _CORRELATIONS, 10.0**-decimals)
    # Rounding in the logarithm moves q by 0.3%, or by 6% where it is shown to one digit.
    columns |= _packed_as_differences(logarithm, _Q_VALUES, 0.0025 if is_fine else 0.05)
    for name in _EXPLANATIONS:
        if name in tests and np.isfinite(values := column(name)).any():
            columns[name] = packed(values, 10.0 ** -(decimals + 1))
    flags = {name: column(name) for name in _SUSPICIONS if name in tests}
    flags["significant"] = column("q") < LEVEL
    flags["significant_uncorrected"] = column("q_uncorrected") < LEVEL
    flags["noticeable"] = np.abs(column("induced")) >= NEGLIGIBLE
    bits = np.packbits(list(flags.values()), axis=0, bitorder="little")[0]
    return {
        "names": [str(each) for each in tests.region_a.values],
        "decimals": decimals,
        "columns": columns,
        "flagNames": list(flags),
        "flags": packed(bits, 1),
        "limit": _colour_limit(column, tests.sizes["region_a"]),
    }


def _packed_as_differences(
    column: Callable[[str], Array], resembled: dict[str, str | None], step: float
) -> dict[str, Any]:
    codes = {name: quantised(column(name), step) for name in resembled}
    records = {}
    for name, base in resembled.items():
        stored = codes[name] if base is None else codes[name] - codes[base]
        records[name] = packed_codes(stored, step) | {"base": base}
    return records


def _colour_limit(column: Callable[[str], Array], regions: int) -> float:
    percentile = 100 if regions <= _FEW_REGIONS else 99.9
    most = max(
        np.percentile(np.abs(np.nan_to_num(column(name))), percentile)
        for name in ("observed", "disattenuated")
    )
    return float(np.clip(np.ceil(10 * most) / 10, 0.1, 1))
