"""What was done to a series and its regions, in the words of a methods section."""

from collections.abc import Sequence

from analysis.audits.cleaned_run import CleanedRun
from analysis.audits.headline import counted, joined
from analysis.audits.regional import RegionalSeries
from analysis.audits.significance import LEVEL
from analysis.preprocessing.steps import SpatialSteps
from analysis.timeseries.cleaning import FILTERS, Cleaning

TEST = (
    "The corrected covariance was tested by a likelihood ratio whose degrees of freedom allow for "
    "the spectra of the time series, their cleaning and the error of the noise estimate. The "
    f"false-discovery rate was held at {LEVEL} (Benjamini–Hochberg)."
)


def preprocessing_method(spatial: SpatialSteps, run: CleanedRun) -> str:
    """Empty where nothing was done."""
    sentences = []
    if steps := _spatial_steps(spatial):
        sentences.append(f"The magnitude series was {joined(steps)}.")
    if spatial.preprocessed is not None:
        sentences.append("The observed values were taken from fMRIPrep's preprocessed series.")
    if steps := _cleaning_steps(run.cleaning, spatial.settings.strategy):
        style = ", as XCP-D does it," if run.cleaning.filter_style == "xcp-d" else ""
        sentences.append(f"Time series were cleaned{style} by {joined(steps)}.")
    if sentences:
        sentences.append("The thermal noise covariance was carried through the same operations.")
    return " ".join(sentences)


def region_method(sets: Sequence[RegionalSeries], removes_slice_signal: bool) -> str:
    sizes = []
    for each in sets:
        regions = each.regions
        size = counted(len(regions.names), "map" if regions.are_maps else "region")
        if regions.label:
            size += f" of {regions.label}"
        how = "fitted by least squares" if regions.are_maps else "averaged over their voxels"
        sizes.append(f"{size} ({how})")
    removed = "The covariance that thermal noise induces between regions was"
    if removes_slice_signal:
        removed = (
            "The covariance that thermal noise induces between regions, and that of the signal "
            "which simultaneous slices share, were"
        )
    return (
        f"Connectivity was measured among {joined(sizes)}. {removed} subtracted from the observed "
        f"covariance. {TEST} Disattenuated correlations were estimated with the thermal variance "
        "of each region removed too, and regularised towards the regions' shared components to "
        "give a positive definite matrix, from which partial correlations were derived."
    )


def _spatial_steps(spatial: SpatialSteps) -> list[str]:
    settings = spatial.settings
    steps = []
    if settings.realign:
        steps.append("realigned by rigid registration")
    elif spatial.moves:
        whose = "fMRIPrep's" if settings.fmriprep else "given"
        steps.append(f"realigned with {whose} motion estimates")
    if spatial.unwarping:
        steps.append("corrected for susceptibility distortion")
    if spatial.target:
        has_name = spatial.target.name != "target"
        place = f"{spatial.target.name} space" if has_name else "the space of the regions"
        steps.append(f"resampled to {place}")
    if steps:
        steps[-1] += f" ({settings.interpolation} interpolation)"
    if settings.smooth:
        steps.append(f"smoothed with a Gaussian kernel of {settings.smooth:g} mm FWHM")
    return steps


def _cleaning_steps(cleaning: Cleaning, strategy: str | None) -> list[str]:
    steps = []
    if cleaning.drop:
        frames = "frame" if cleaning.drop == 1 else f"{cleaning.drop} frames"
        steps.append(f"dropping the first {frames}")
    if cleaning.empty:
        steps.append(f"leaving out {counted(len(cleaning.empty), 'frame')} without signal")
    if cleaning.delays is not None:
        steps.append("slice-timing correction by Fourier interpolation")
    if cleaning.censored:
        bridged = f" (bridged by {cleaning.fill_gaps} interpolation)" if _band(cleaning) else ""
        steps.append(f"censoring {counted(len(cleaning.censored), 'frame')}{bridged}")
    if cleaning.detrend:
        steps.append("linear detrending")
    if band := _band(cleaning):
        order = FILTERS[cleaning.filter_style][0]
        steps.append(f"zero-phase Butterworth filtering (order {order}, keeping {band})")
    regressors = []
    if names := cleaning.confounds.names:
        named = f" (strategy {strategy})" if strategy else ""
        regressors.append(counted(len(names), "confound") + named)
    if cleaning.global_signal:
        regressors.append("the global signal")
    if regressors:
        steps.append(f"regression of {' and '.join(regressors)}")
    return steps


def _band(cleaning: Cleaning) -> str:
    low = cleaning.high_pass
    high = cleaning.low_pass
    if low is not None and high is not None:
        return f"{low:g} to {high:g} Hz"
    if low is not None:
        return f"frequencies above {low:g} Hz"
    if high is not None:
        return f"frequencies below {high:g} Hz"
    return ""
