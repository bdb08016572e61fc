"""One pass over a raw run, and the propagation of its noise."""

import math
from collections import Counter
from functools import cached_property

import numpy as np
import xarray as xr

from ammust import InputError, Operator, propagate
from ammust.arrays import Array
from ammust.operators.localised import Localised
from ammust.statistics.moments import Moments
from analysis.noise import maps
from analysis.noise.leakage import SignalPath
from analysis.noise.noisy_series import NoisySeries
from analysis.noise.partners import Distant
from analysis.noise.propagated import PropagatedNoise, SampledNoise
from analysis.noise.pseudo_replicas import LinearisationCheck, PseudoReplicas, ReplicaPlan
from analysis.timeseries.reconstruction import Progress, Reconstruction
from analysis.timeseries.series import SpooledSeries
from recon.chains import encoding_chain
from recon.data.sampling import Pattern


class PropagatedRun:
    """Maps are computed at first use."""

    def __init__(
        self, reconstruction: Reconstruction, plan: ReplicaPlan, progress: Progress | None = None
    ) -> None:
        self.reconstruction, self.plan = reconstruction, plan
        self.scan, self.model = scan, model = reconstruction.scan, reconstruction.model
        self.series = SpooledSeries(scan.image_space, empty=scan.references.empty_frames)
        self.unsmoothed_mean = np.zeros(scan.image_space.shape, complex)
        for before, after in reconstruction.blocks(progress):
            self.unsmoothed_mean += before.sum(axis=0, dtype=complex) / scan.frames
            self.series.append(after)
        self._frames_of, mean = Counter(scan.patterns), self.series.mean
        self._methods = {pattern: self._linearised(pattern) for pattern in self._frames_of}
        chains = {pattern: self._whole(pattern, each) for pattern, each in self._methods.items()}
        self.chains = list(chains.values())
        self.check: LinearisationCheck | None = None
        if not model.is_linear:
            self.check = self.replicas.check(chains, mean, self._mask(self.replicas.moments))
        self.uses_replicas = plan.always or (self.check is not None and not self.check.holds)
        noise = self.sampled_noise() if self.uses_replicas else self._propagated()
        self.moments, groups = noise.moments, scan.multiband.groups if scan.multiband else ()
        self.distant = Distant(self.distance, scan.grid.rows, self.slice_distance, groups)
        mask, path = self._mask(self.moments), self._signal_path()
        self.noisy = NoisySeries(
            noise, self.series, mean, mask, scan.geometry, path, self.distant, self.series.empty
        )

    def _linearised(self, pattern: Pattern) -> Operator:
        # At a real frame, not the mean: a threshold acts on the noise as well as the signal.
        frame = self.scan.first_frame(pattern)
        return self.model.linearise(pattern, frame)

    def _whole(self, pattern: Pattern, method: Operator) -> Operator:
        """From the raw samples to the written image."""
        return self.reconstruction.smoothed(self.model.corrected(pattern, method))

    @cached_property
    def replicas(self) -> PseudoReplicas:
        return PseudoReplicas(self.reconstruction, self.plan.count)

    def sampled_noise(self) -> SampledNoise:
        return SampledNoise(self.replicas.moments, self.model.noise.samples)

    def _propagated(self) -> PropagatedNoise:
        noise, mean = self.model.noise.covariance, self.series.mean
        parts = [
            propagate(each, noise, output_mean=mean, probes=self.plan.count) for each in self.chains
        ]
        shares = list(map(float, self._frames_of.values()))
        return PropagatedNoise(parts, shares, not self.model.is_linear, self.model.noise.samples)

    def _mask(self, moments: Moments) -> Array:
        std_of_mean = np.sqrt(moments.variance().values.clip(0) / self.scan.frames)
        return maps.object_mask(self.series.mean, std_of_mean)

    @cached_property
    def has_sensitivities(self) -> bool:
        """A method that needs no maps also runs on data from which none can be had."""
        try:
            return bool(self.model.sensitivities.any())
        except InputError:
            return False

    def _signal_path(self) -> SignalPath | None:
        if not self.has_sensitivities:
            return None
        responses: list[Operator] = []
        for pattern, method in self._methods.items():
            # The corrections before the method undo the scanner's faults, which E leaves out.
            response = method @ encoding_chain(self.scan, pattern, self.model.sensitivities)
            if finish := self.model.finished(pattern):
                response = finish @ response
            responses.append(Localised(self.reconstruction.smoothed(response)))
        obtained = "exact" if self.model.is_linear else "linearised"
        shares = list(self._frames_of.values())
        return SignalPath(responses, shares, obtained, self.distance, self.slice_distance)

    @cached_property
    def gfactor(self) -> xr.DataArray | None:
        scan, model = self.scan, self.model
        variances: dict[Pattern, Array] = {}
        reference = np.zeros(scan.image_space.shape)
        for pattern, frames in self._frames_of.items():
            full = pattern.unaccelerated(scan.grid.rows)
            if full not in variances:
                if not self.has_sensitivities or (operator := model.unaccelerated(pattern)) is None:
                    return None
                chain = self._whole(full, operator)
                variances[full] = propagate(chain, model.noise.covariance).variance().values
            reference += variances[full] * pattern.reduction(scan.grid) * frames / scan.frames
        variance = self.moments.variance()
        if not model.is_linear:
            # Nonlinear methods may put their noise in one part alone, so magnitudes are compared.
            variance, reference = self.moments.variance("mag"), reference / 2
        return maps.g_factor(variance, reference).assign_attrs(scan.geometry.attrs)

    @property
    def strongest(self) -> xr.DataArray:
        assert self.noisy.strongest is not None
        return self.noisy.strongest

    @cached_property
    def distance(self) -> int:
        """The rows from which a voxel counts as distant: half way to its alias, and beyond the
        smoothing's blur, but never beyond the alias."""
        fold = self.scan.grid.rows / max(self.scan.reduction, 2)
        blur = 2 * self.reconstruction.smoothing.widths(self.scan)["y"]
        return max(1, min(math.ceil(max(fold / 2, blur)), math.floor(fold)))

    @cached_property
    def slice_distance(self) -> int:
        """The slices from which a voxel counts as distant: any beyond the smoothing's blur."""
        return max(
            1, math.ceil(2 * self.reconstruction.smoothing.widths(self.scan).get("slice", 0))
        )
