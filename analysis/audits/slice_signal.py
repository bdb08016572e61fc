"""A signal that simultaneously excited slices share, and that does not average out in a region.

Each slice group has one time series, which every voxel takes with its own weight. Differences
between nearby slices cancel most of the brain's own signal, and give its size. Its time series is
then estimated by a Wiener filter, and what the filter cannot recover is allowed for by its
covariance.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ammust.arrays import Array, divide_or_zero
from ammust.lazy import special
from analysis.audits.cleaned_run import CleanedRun

_BLOCKS = 10
# From this many slices apart, the brain's own covariance hardly changes with distance.
_FAR = 12
# A slice with less of the largest one's voxels holds too little of the head.
_LEAST_SLICE = 0.1


def _differences(count: int, gap: int) -> Array:
    """A row for each slice. Steps of two also cancel what interleaved acquisition does to
    breathing and pulse, but need a stack in which simultaneous slices lie far apart."""
    step = 2 if gap > 2 and count > _FAR + 2 else 1
    slices = np.arange(count)
    apart = slices[None] - slices[:, None]
    if gap > 4 and step > 1:
        subtracted = np.abs(apart) == step
    else:
        ahead = np.where(slices + step < count, step, -step)
        subtracted = apart == ahead[:, None]
    return np.eye(count) - subtracted / subtracted.sum(axis=1, keepdims=True).clip(1)


def _one_sided_p(values: Array, inflation: float = 1.0) -> float:
    error = values.std(ddof=1) * np.sqrt(inflation / len(values))
    return float(special.stdtr(len(values) - 1, -values.mean() / error)) if error else 1.0


@dataclass(frozen=True, eq=False)
class SliceSignal:
    """`means` are the slices' cleaned time series, scaled so that dot products are covariances, and
    `thermal` is the noise's part of those. `slices` places them in the image."""

    run: CleanedRun
    slices: Array
    group_of: Array
    means: Array
    thermal: Array
    differences: Array

    @classmethod
    def of(cls, run: CleanedRun, groups: Sequence[Sequence[int]]) -> "SliceSignal | None":
        """None unless several groups have several slices in the head."""
        mask = run.noisy.mask
        group_of = np.zeros(len(mask), int)
        for number, group in enumerate(groups):
            group_of[list(group)] = number
        sizes = mask.sum(axis=(1, 2))
        in_head = np.flatnonzero(sizes > _LEAST_SLICE * sizes.max())
        slices = np.arange(in_head[0], in_head[-1] + 1) if len(in_head) else in_head
        if len(groups) < 2 or len(slices) < len(groups) + 2 or not sizes[slices].all():
            return None
        weights = sparse.block_diag(
            [each.reshape(1, -1) / max(each.sum(), 1) for each in mask], "csr"
        )
        weights = sparse.csr_array(weights)[slices]
        weights.eliminate_zeros()
        means = _cleaned(run, weights)
        thermal = run.thermal.covariance(weights)
        return cls(
            run, slices, group_of[slices], means, thermal, _differences(len(slices), len(groups))
        )

    @property
    def _together(self) -> Array:
        """Pairs of simultaneous slices whose differences have no slice in common; the far ones,
        if there are any."""
        touched = self.differences != 0
        pairs = np.triu(self.group_of[:, None] == self.group_of, 1) & ~(touched @ touched.T)
        return far if (far := np.triu(pairs, _FAR)).sum() > 3 else pairs

    def test(self) -> dict[str, Any]:
        """`excess` is the correlation of simultaneous slices beyond that of their neighbours.

        It must hold across both the run and the groups, so one true connection is not enough.
        """
        covariance = self.means @ self.means.T
        scale = divide_or_zero(1.0, np.sqrt(np.outer(*[np.diag(covariance)] * 2)))
        fisher = np.arctanh(((covariance - self.thermal) * scale).clip(-0.999, 0.999))
        same = np.triu(self.group_of[:, None] == self.group_of, 1)
        padded = np.pad(same, 1)
        beside = np.triu(
            padded[1:-1, 2:] | padded[1:-1, :-2] | padded[2:, 1:-1] | padded[:-2, 1:-1], 1
        )
        excess = round(float(np.tanh(fisher[same].mean() - fisher[beside].mean())), 4)
        first, second = np.nonzero(self._together)
        if not len(first):
            return {"excess": excess, "p": 1.0}
        steps, noise = (
            self.differences @ self.means,
            self.differences @ self.thermal @ self.differences.T,
        )
        sizes = np.linalg.norm(steps, axis=1)
        products = steps[first] * steps[second] - noise[first, second, None] / steps.shape[1]
        products = divide_or_zero(products, (sizes[first] * sizes[second])[:, None])
        p = _one_sided_p(np.array([each.mean() for each in np.array_split(products, _BLOCKS, 1)]))
        if len(groups := np.unique(self.group_of[first])) > 2:
            # Neighbouring groups share their differences, which about doubles the variance.
            p = max(
                p,
                _one_sided_p(
                    np.array([products[self.group_of[first] == g].mean() for g in groups]), 2
                ),
            )
        return {"excess": excess, "p": p}

    def covariance(self, weights: sparse.csr_array) -> Array:
        """Its part in the covariance of weighted sums, such as regions' means."""
        noisy, (count, voxels) = self.run.noisy, weights.shape
        entries = weights.multiply(noisy.mask.ravel()).tocoo()
        place = entries.col // (voxels // len(noisy.mask)) - self.slices[0]
        kept = (place >= 0) & (place < len(self.slices)) & (entries.data != 0)
        # A part is a region's weights of one sign in one slice, so that it never sums to zero.
        in_slice = entries.row[kept].astype(int) * len(self.slices) + place[kept]
        keys, part = np.unique(2 * in_slice + (entries.data[kept] < 0), return_inverse=True)
        rows, place = np.divmod(keys // 2, len(self.slices))
        share = np.bincount(part, entries.data[kept])
        parts = sparse.csr_array(
            (entries.data[kept] / share[part], (part, entries.col[kept])), (len(keys), voxels)
        )
        relative, heights = self._weights_of(parts, place)
        amplitudes = np.sqrt(self._variances(heights))[self.group_of] * heights
        loadings = np.zeros((count, self.group_of.max() + 1))
        np.add.at(loadings, (rows, self.group_of[place]), share * relative * amplitudes[place])
        filtered, unknown = self._time_series(amplitudes)
        crossed = loadings @ (filtered @ _cleaned(self.run, weights).T)
        by_series = crossed + crossed.T - loadings @ (filtered @ filtered.T + unknown) @ loadings.T
        # One errs by the chance likeness of the signal to the brain's, and the other by what the
        # filter takes from the brain. Their mean is better than either.
        return (by_series + loadings @ loadings.T) / 2

    def _time_series(self, amplitudes: Array) -> tuple[Array, Array]:
        """The Wiener estimate of each group's series, and the covariance of its error. The rest of
        the slices' signal is taken to correlate by their distance alone."""
        mixing = amplitudes[:, None] * (
            self.group_of[:, None] == np.arange(self.group_of.max() + 1)
        )
        total = self.means @ self.means.T
        rest = total - mixing @ mixing.T
        sizes = np.sqrt(np.maximum(np.diag(rest), 0.1 * np.diag(total)))
        lags = np.abs(np.subtract.outer(*[np.arange(len(sizes))] * 2))
        by_lag = np.bincount(
            lags.ravel(), divide_or_zero(rest, np.outer(sizes, sizes)).ravel()
        ) / np.bincount(lags.ravel())
        values, vectors = np.linalg.eigh(by_lag[lags])
        smooth = (vectors * values.clip(0.03)) @ vectors.T * np.outer(sizes, sizes)
        wiener = mixing.T @ np.linalg.pinv(smooth + mixing @ mixing.T, hermitian=True)
        return wiener @ self.means, np.eye(len(wiener)) - wiener @ mixing

    def _weights_of(self, parts: sparse.csr_array, place: Array) -> tuple[Array, Array]:
        """Each part's weight over its slice's, and each slice's. The prior is a mix of a uniform
        signal and one in proportion to the intensity; the data move a part from it as far as they
        stand above their own error."""
        noisy, steps = self.run.noisy, self.differences @ self.means
        together = self._together | self._together.T
        # The other slices of the group follow the signal, and nothing else in this slice.
        probes = together @ divide_or_zero(steps, np.linalg.norm(steps, axis=1, keepdims=True))
        probes = divide_or_zero(probes, np.linalg.norm(probes, axis=1, keepdims=True))
        of_slices = np.vecdot(steps, probes) / np.vecdot(self.differences, self.differences)
        strength = of_slices.clip(0)[place]
        residuals = _cleaned(self.run, parts) - self.means[place]
        intensity = np.abs(noisy.mean) * noisy.mask
        levels = (intensity.sum(axis=(1, 2)) / noisy.mask.sum(axis=(1, 2)).clip(1))[self.slices]
        lean = strength * (divide_or_zero(parts @ intensity.ravel(), levels[place]) - 1)
        found = np.vecdot(residuals, probes[place])
        degrees = self.run.spectra.degrees
        errors = (
            np.vecdot(residuals, residuals)
            * _inflation(residuals, probes[place], degrees)
            / degrees
        )
        # Where the data cannot tell, the mix is even.
        mix = (divide_or_zero(lean * found, errors).sum() + 2) / (
            divide_or_zero(lean**2, errors).sum() + 4
        )
        mix = float(np.clip(mix, 0, 1.5))
        left, ratio = found - mix * lean, divide_or_zero(strength**2, errors)
        spread = max(
            0.0, float(divide_or_zero((divide_or_zero(left**2, errors) - 1.25).sum(), ratio.sum()))
        )
        change = mix * lean + left * spread * ratio / (1 + spread * ratio)
        return 1 + divide_or_zero(change, strength), 1 + mix * (
            divide_or_zero(levels, levels.mean()) - 1
        )

    def _variances(self, heights: Array) -> Array:
        """Each group's, fitted to the differences' covariances and drawn towards their mean."""
        first, second = np.nonzero(self._together)
        covariance = (
            self.differences @ (self.means @ self.means.T - self.thermal) @ self.differences.T
        )
        sizes = np.linalg.norm(self.differences @ self.means, axis=1)
        errors = sizes[first] * sizes[second] * np.sqrt(3 / self.run.spectra.degrees)
        loadings = self.differences @ (
            heights[:, None] * (self.group_of[:, None] == np.arange(self.group_of.max() + 1))
        )
        design, found = (
            loadings[first] * loadings[second] / errors[:, None],
            covariance[first, second] / errors,
        )
        total = design.sum(axis=1)
        common = max(float(divide_or_zero(total @ found, total @ total)), 0)
        prior = (0.4 * common) ** 2
        own = prior * np.linalg.solve(
            prior * design.T @ design + np.eye(design.shape[1]), design.T @ (found - common * total)
        )
        return (common + own).clip(0)


def _cleaned(run: CleanedRun, weights: sparse.csr_array) -> Array:
    """Without a trend, and with the global signal, whose regression acts on the result."""
    cleaning = run.cleaning_of_others
    series = cleaning.cleaned(run.sums(weights))
    [trend] = cleaning.cleaned(np.linspace(-1, 1, cleaning.kept)[None])
    if trend @ trend > 1e-6:
        series = series - np.outer(series @ trend, trend) / (trend @ trend)
    return series / np.sqrt(run.spectra.gain)


def _inflation(one: Array, other: Array, degrees: float) -> float:
    """How far autocorrelation widens the scatter of their products, beyond the cleaning's."""
    spectra = [
        np.mean(divide_or_zero(p := np.abs(np.fft.rfft(each)) ** 2, p.sum(1, keepdims=True)), 0)
        for each in (one, other)
    ]
    return max(1.0, float(spectra[0] @ spectra[1]) * degrees / 2)
