"""A task's design with the audit's cleaning, as one linear model in a basis of cosines.

In that basis a filter leaves coefficients out, and the noise of each is taken as independent. So
filtering, regression and prewhitening happen at once, and none of them undoes another.
"""

from dataclasses import dataclass, replace

import numpy as np

from ammust import InputError
from ammust.arrays import Array, divide_or_zero
from ammust.lazy import fft
from analysis.files.tables import listed
from analysis.task.contrasts import Contrast
from analysis.task.design import Design
from analysis.timeseries.cleaning import Cleaning

_FEWEST_DEGREES = 10
# Below this singular value of columns of unit length, a regressor repeats the others.
_REDUNDANT = 1e-8
# The usual bound on a variance inflation factor, and one at which nothing is left to estimate.
_HIGH_INFLATION = 10
_HOPELESS_INFLATION = 1e4


@dataclass(frozen=True, eq=False)
class LinearModel:
    """Time series hold the `frames` of the cleaning's window, of which the `used` ones count.

    `band` chooses among their cosines. `basis` is (cosine, rank) and spans all regressors, with
    orthonormal columns. `contrasts` is (contrast, rank), and reads each effect from a fit to it.
    `nuisance` names what is modelled beside the task.
    """

    frames: int
    used: Array
    band: slice
    basis: Array
    contrasts: Array
    warnings: tuple[str, ...]
    nuisance: tuple[str, ...]

    @property
    def degrees(self) -> int:
        return self.basis.shape[0] - self.basis.shape[1]

    def cosines(self, time_series: Array) -> Array:
        return _cosines(time_series, self.band)

    def in_time(self, coefficients: Array) -> Array:
        """The transpose of `cosines`."""
        whole = np.zeros((*coefficients.shape[:-1], self.frames))
        whole[..., self.band] = coefficients
        return fft.idct(whole, norm="ortho")


def linear_model(design: Design, cleaning: Cleaning) -> LinearModel:
    """Raises InputError where a contrast cannot be estimated."""
    task = design.regressors[cleaning.window].T
    nuisance = _nuisance(design, cleaning)
    band = _pass_band(cleaning)
    basis, readouts = _decomposed(design, np.vstack([task, nuisance]), band)
    if (degrees := basis.shape[0] - basis.shape[1]) < _FEWEST_DEGREES:
        raise InputError(
            f"The task's {len(task)} conditions and the cleaning leave {degrees} degrees of "
            f"freedom of {cleaning.kept} frames, and its model needs {_FEWEST_DEGREES}. Use fewer "
            "conditions or confounds, a wider band, or a longer run."
        )
    warnings = []
    for contrast, inflation in zip(design.contrasts, _inflations(design, readouts), strict=True):
        if inflation > _HOPELESS_INFLATION:
            cause = _cause(design, cleaning, contrast, _HOPELESS_INFLATION)
            raise InputError(f"The contrast {contrast.expression!r} cannot be estimated. {cause}")
        if inflation > _HIGH_INFLATION:
            warnings.append(
                f"The contrast {contrast.expression!r} has little power: its variance is "
                f"{inflation:.0f} times what its conditions alone would give. "
                f"{_cause(design, cleaning, contrast, _HIGH_INFLATION)}"
            )
    used = np.isin(cleaning.window, cleaning.used)
    words = _nuisance_in_words(design, cleaning)
    return LinearModel(cleaning.kept, used, band, basis, readouts, tuple(warnings), words)


def with_task(cleaning: Cleaning, design: Design) -> Cleaning:
    """The cleaning of the connectivity. A design that does not suit it is refused now."""
    if design.contrasts:
        linear_model(design, cleaning)
    if not design.is_regressed:
        return cleaning
    return replace(cleaning, confounds=design.added_to(cleaning.confounds))


def _cosines(time_series: Array, band: slice) -> Array:
    return fft.dct(np.asarray(time_series, float), norm="ortho")[..., band]


def _pass_band(cleaning: Cleaning) -> slice:
    """Cosine k makes k half cycles in the run. The first is the mean."""
    per_hertz = 2 * cleaning.kept * (cleaning.repetition_time or 0)
    start = 1 + int(per_hertz * (cleaning.high_pass or 0))
    stop = cleaning.kept if cleaning.low_pass is None else 1 + int(per_hertz * cleaning.low_pass)
    return slice(start, stop)


def _spikes(cleaning: Cleaning) -> Array:
    """A regressor for each frame that does not count."""
    return (cleaning.gaps[:, None] == np.arange(cleaning.kept)).astype(float)


def _nuisance(design: Design, cleaning: Cleaning) -> Array:
    rows = [design.other_confounds(cleaning.confounds)[cleaning.window].T, _spikes(cleaning)]
    if cleaning.detrend:
        rows.append(np.linspace(-1, 1, cleaning.kept))
    if cleaning.global_series is not None:
        rows.append(cleaning.global_series)
    return np.vstack(rows)


def _nuisance_in_words(design: Design, cleaning: Cleaning) -> tuple[str, ...]:
    terms = {
        "the confounds": design.other_confounds(cleaning.confounds).size,
        "a linear trend": cleaning.detrend,
        "the global signal": cleaning.global_series is not None,
        "a regressor for each censored frame": len(cleaning.gaps),
        "cosines outside the pass band": cleaning.high_pass or cleaning.low_pass,
    }
    return ("a constant", *(name for name, is_there in terms.items() if is_there))


def _decomposed(design: Design, regressors: Array, band: slice) -> tuple[Array, Array]:
    """The basis, and each contrast's weights on it: NaN for one that cannot be estimated."""
    scales = divide_or_zero(1.0, np.linalg.norm(regressors, axis=1))
    columns = _cosines(regressors * scales[:, None], band).T
    basis, sizes, directions = np.linalg.svd(columns, full_matrices=False)
    kept = sizes > _REDUNDANT
    basis, sizes, directions = basis[:, kept], sizes[kept], directions[kept]

    weights = np.zeros((len(design.contrasts), len(regressors)))
    weights[:, : design.regressors.shape[1]] = [each.weights for each in design.contrasts]
    scaled = weights * np.where(scales > 0, scales, 1)
    within = scaled @ directions.T
    missed = np.linalg.norm(scaled - within @ directions, axis=1)
    is_estimable = missed < np.sqrt(_REDUNDANT) * np.linalg.norm(scaled, axis=1)
    return basis, np.where(is_estimable[:, None], within / sizes, np.nan)


def _inflations(design: Design, readouts: Array) -> Array:
    """Each contrast's variance in white noise, over what it would be if its conditions were
    uncorrelated, and nothing but the mean were removed from the whole run."""
    squares = len(design.regressors) * design.regressors.var(axis=0)
    weights = np.array([each.weights for each in design.contrasts])
    inflations = divide_or_zero(
        (readouts**2).sum(axis=1), weights**2 @ divide_or_zero(1.0, squares)
    )
    return np.where(inflations > 0, inflations, np.inf)


def _cause(design: Design, cleaning: Cleaning, contrast: Contrast, limit: float) -> str:
    """Adds the parts of the model one by one, and names the first that takes it over the limit."""
    conditions = np.array(design.events.conditions)
    task = design.regressors[cleaning.window].T
    if (absent := (contrast.weights != 0) & ~design.regressors.any(axis=0)).any():
        return (
            f"No event of {listed(conditions[absent].tolist())} has a response within the run. "
            "Check the onsets, or leave that out of the contrast."
        )
    place = design.contrasts.index(contrast)

    def is_over(regressors: Array, band: slice) -> bool:
        return _inflations(design, _decomposed(design, regressors, band)[1])[place] > limit

    unfiltered = slice(1, None)
    if is_over(design.regressors.T, unfiltered):
        return (
            f"The responses to {listed(conditions[_entangled(design)].tolist())} cannot be told "
            "from each other or from the mean: the events coincide, or they fill the run without "
            "rest. Take a condition such as rest out of the events, or test a difference."
        )
    if is_over(np.vstack([task, _spikes(cleaning)]), unfiltered):
        return "Its events fall in frames that are dropped or censored. Keep more frames."
    if is_over(np.vstack([task, _spikes(cleaning)]), _pass_band(cleaning)):
        return "The filter removes the task's frequencies. Lower `high_pass`, or raise `low_pass`."
    return "The confounds follow the task. Leave out those that do."


def _entangled(design: Design) -> Array:
    """The conditions that make up the design's weakest combinations."""
    in_run = design.regressors.any(axis=0)
    regressors = design.regressors[:, in_run]
    centred = (regressors - regressors.mean(axis=0)) / np.linalg.norm(regressors, axis=0)
    squares, directions = np.linalg.eigh(centred.T @ centred)
    weakest = directions[:, squares <= 2 * abs(squares[0]) + _REDUNDANT]
    shares = np.zeros(design.regressors.shape[1])
    shares[in_run] = np.linalg.norm(weakest, axis=1)
    return shares > 0.1 * shares.max()
