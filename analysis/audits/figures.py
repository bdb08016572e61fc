"""The maps of an audit, summed up over the object."""

from __future__ import annotations

from typing import Any

import numpy as np

from ammust.arrays import divide_or_zero
from ammust.lazy import xr
from analysis.noise.noisy_series import NoisySeries
from analysis.timeseries.series import FEWEST_FRAMES_TO_CORRELATE, SpooledSeries

# A correlation that connectivity studies commonly report.
NOTABLE = 0.2
LOW_SNR = 3.0


def rounded(value: Any) -> float:
    return float(f"{float(value):.4g}")


def map_figures(
    noisy: NoisySeries, series: SpooledSeries, gfactor: xr.DataArray | None, chance: float
) -> dict[str, Any]:
    """`chance` is the strongest correlation that sampling alone would give."""
    mask, std = noisy.mask if noisy.mask.any() else ~noisy.mask, noisy.thermal_std.values
    snr = divide_or_zero(np.abs(noisy.mean), std)[mask]
    figures: dict[str, Any] = {"object_voxels": int(noisy.mask.sum())}
    if (partners := noisy.partners) and noisy.distant:
        magnitude = np.abs(partners.magnitude[mask])
        threshold = round(max(NOTABLE, float(chance)), 2)
        figures |= {
            "distant_from_voxels": noisy.distant.rows,
            "strongest_correlation_median": rounded(np.median(partners.modulus[mask])),
            "strongest_correlation_p95": rounded(np.percentile(partners.modulus[mask], 95)),
            "magnitude_correlation_median": rounded(np.median(magnitude)),
            "magnitude_correlation_max": rounded(magnitude.max()),
            "linked_above": threshold,
            "share_linked": rounded((magnitude > threshold).mean()),
        }
    figures |= {
        "thermal_std_median": rounded(np.median(std[mask])),
        "snr_median": rounded(np.median(snr)),
        "share_below_snr_3": rounded((snr < LOW_SNR).mean()),
    }
    if gfactor is not None:
        values = gfactor.values[mask]
        figures |= {"gfactor_mean": rounded(values.mean()), "gfactor_max": rounded(values.max())}
    if (frames := series.frames) >= FEWEST_FRAMES_TO_CORRELATE:
        ratio = np.median(divide_or_zero(series.magnitude_std, std)[mask])
        # The median of a sample variance lies below the variance; this is Wilson and Hilferty's.
        figures["observed_over_predicted_std"] = rounded(
            ratio / (1 - 2 / (9 * (frames - 1))) ** 1.5
        )
    return figures
