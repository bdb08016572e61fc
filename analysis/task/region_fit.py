"""The task's model for regions, solved by statsmodels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ammust.arrays import Array, divide_or_zero
from ammust.lazy import xr
from analysis.audits.cleaned_run import CleanedRun
from analysis.regions.placement import Regions
from analysis.task.prewhitening import Estimates, Prewhitening, q_of, z_of


def fit_regions(
    time_series: Array,
    names: Sequence[str],
    labels: Sequence[str],
    thermal_variance: Array | None,
    prewhitening: Prewhitening,
    baselines: Array | None = None,
) -> xr.Dataset:
    """`time_series` is (region, frame) over the cleaning's window, before its steps along time.
    Effects are in percent of the `baselines`, which by default are its means."""
    estimates = _by_statsmodels(np.asarray(time_series, float), prewhitening)
    if baselines is not None:
        estimates = replace(estimates, mean=baselines)
    p = estimates.p
    columns = {
        "effect": estimates.effect * estimates.to_percent,
        "standard_error": np.sqrt(estimates.variance) * estimates.to_percent,
        "t": estimates.t,
        "degrees_of_freedom": estimates.degrees,
        "z": z_of(p, estimates.effect),
        "p": p,
        "q": np.transpose([q_of(each) for each in p.T]),
        "thermal_share": np.full(p.shape, np.nan),
    }
    if thermal_variance is not None:
        columns["thermal_share"] = prewhitening.thermal_share(estimates, thermal_variance)
    variables = {name: (("contrast", "region"), values.T) for name, values in columns.items()}
    return xr.Dataset(variables, {"contrast": list(labels), "region": list(names)})


def baselines_of_maps(regions: Regions, run: CleanedRun, used: Array) -> Array:
    """The brightness under each map over the `used` frames, in the units of its time series.

    The mean of that time series will not do. Where maps overlap or have both signs it is a
    difference of brightnesses, and may be near zero.
    """
    sizes = abs(regions.weights)
    return divide_or_zero(run.sums(sizes)[:, used].mean(axis=1), (sizes * sizes).sum(axis=1))


def shares_of_regions(regions: Regions, maps: xr.Dataset) -> dict[str, xr.Variable]:
    """How much of each region's weight lies on active voxels, and how much on suspects."""
    weights = abs(regions.weights if regions.run_weights is None else regions.run_weights)
    marks = {"active_share": maps.cluster.values > 0}
    if "leakage_could_explain" in maps:
        marks["suspect_share"] = maps.leakage_could_explain.values
    shares = {}
    for name, marked in marks.items():
        sums = marked.reshape(len(marked), -1).astype(np.float32) @ weights.T
        shares[name] = xr.Variable(
            ("contrast", "region"), divide_or_zero(sums, weights.sum(axis=1))
        )
    return shares


def _by_statsmodels(time_series: Array, prewhitening: Prewhitening) -> Estimates:
    """The spectrum that whitens each region, and the effect's variance, are found as for voxels."""
    # Imported here because it takes a second.
    from statsmodels.regression.linear_model import WLS

    model = prewhitening.model
    first = prewhitening.fit(time_series, prewhitening.prior(time_series))
    cosines = model.cosines(time_series)
    effect = np.zeros(first.effect.shape)
    for region in np.flatnonzero(first.variance.any(axis=1)):
        spectrum = prewhitening.whitening.spectra[first.spectrum[region]]
        fitted = WLS(cosines[region], model.basis, 1 / spectrum, hasconst=False).fit()
        effect[region] = model.contrasts @ fitted.params
    return replace(first, effect=effect)
