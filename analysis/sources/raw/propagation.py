"""One pass over a raw run, and the propagation of its noise."""

from __future__ import annotations

import math
from collections import Counter
from functools import cached_property

import numpy as np

from ammust import InputError, Operator, propagate
from ammust.arrays import Array
from ammust.lazy import xr
from ammust.operators.localised import Localised
from ammust.space import voxel_indices
from ammust.statistics.moments import Moments
from analysis.noise import maps
from analysis.noise.gfactor import AuditedNoise, GFactor, find_gfactor
from analysis.noise.jacobians import find_jacobians
from analysis.noise.leakage import SignalPath
from analysis.noise.measured_leakage import MeasuredResponse, bright_level
from analysis.noise.noisy_series import NoisySeries
from analysis.noise.partners import Distant
from analysis.noise.propagated import PropagatedNoise, SampledNoise
from analysis.noise.pseudo_replicas import (
    LinearisationCheck,
    PseudoReplicas,
    ReplicaPlan,
    check_linearisation,
    draw_replicas,
)
from analysis.noise.true_object import TrueObject, from_coil_images, from_sensitivities
from analysis.timeseries.reconstruction import Progress, Reconstruction
from analysis.timeseries.series import SpooledSeries
from recon.chains import encoding_chain

# A user's method whose image is further than this factor from the object's level has a scale of
# its own, such as that of a Fourier transform that is not unitary.
_MOST_GAIN = 1.9


class PropagatedRun:
    """Maps are computed at first use. `chains` is empty where there is no Jacobian."""

    def __init__(
        self, reconstruction: Reconstruction, plan: ReplicaPlan, progress: Progress | None = None
    ) -> None:
        self.reconstruction, self.plan = reconstruction, plan
        self.scan, self.model = scan, model = reconstruction.scan, reconstruction.model
        written = reconstruction.written
        self.series = SpooledSeries(
            written.image_space, empty=scan.references.empty_frames, expected_frames=scan.frames
        )
        self.unsmoothed_mean = np.zeros(written.image_space.shape, complex)
        for unsmoothed, smoothed in reconstruction.blocks(progress):
            if reconstruction.smoother:
                self.unsmoothed_mean += unsmoothed.sum(axis=0, dtype=complex) / scan.frames
            self.series.append(smoothed)
        mean = self.series.mean
        self._frames_of = Counter(scan.patterns)
        self.jacobians = find_jacobians(reconstruction)
        chains = {
            pattern: reconstruction.whole(pattern, method)
            for pattern, method in self.jacobians.of_method.items()
        }
        self.chains = list(chains.values())
        self.check: LinearisationCheck | None = None
        if chains and not model.is_linear:
            mask = self._mask(self.replicas.moments)
            self.check = check_linearisation(reconstruction, self.replicas, chains, mean, mask)
        self.uses_replicas = plan.always or not self._linearisation_holds
        noise = self.sampled_noise() if self.uses_replicas else self._propagated()
        self.moments = noise.moments
        self.mask = self._mask(self.moments)
        groups = scan.multiband.groups if scan.multiband else ()
        self.distant = Distant(self.distance, written.grid.rows, self.slice_distance, groups)
        self.noisy = NoisySeries(
            noise,
            self.series,
            mean,
            self.mask,
            written.geometry,
            self._signal_path(),
            self.distant,
            self.series.empty,
        )

    @property
    def _linearisation_holds(self) -> bool:
        return bool(self.chains) and (self.check is None or self.check.holds)

    @cached_property
    def replicas(self) -> PseudoReplicas:
        return draw_replicas(self.reconstruction, self.plan.count)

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
            return bool(self.reconstruction.sensitivities.any())
        except InputError:
            return False

    @cached_property
    def true_object(self) -> TrueObject:
        scan, sensitivities = self.scan, self.reconstruction.sensitivities
        return from_coil_images(scan, sensitivities) or from_sensitivities(scan, sensitivities)

    @cached_property
    def gain(self) -> float:
        """The scale of a user's method that has one of its own, and otherwise 1."""
        reconstruction = self.reconstruction
        if not (reconstruction.is_outside and self.has_sensitivities):
            return 1.0
        pattern = self.scan.patterns[self.scan.typical_frame]
        kspace = self.true_object.kspace(pattern)[np.newaxis]
        image = self.model.apply(*reconstruction.seen(pattern, kspace))
        level = bright_level(self.true_object.image) * reconstruction.steps.gain(self.scan)
        gain = bright_level(image) / level if level else 0.0
        return 1.0 if not gain or 1 / _MOST_GAIN < gain < _MOST_GAIN else gain

    @property
    def measures_leakage(self) -> bool:
        return self.plan.leakage == "measured" or not self.chains

    def _signal_path(self) -> SignalPath | None:
        if not self.has_sensitivities:
            return None
        responses: list[Operator]
        to_scan_grid = self.reconstruction.steps.to_scan_grid(self.scan)
        shares = list(self._frames_of.values())
        if not self.measures_leakage:
            responses = self._responses(self.reconstruction.sensitivities, to_scan_grid)
            obtained = "exact" if self.model.is_linear else "linearised"
        elif self.chains and self.model.is_linear:
            # A linear method's response to a change of the coil images is its operator's.
            truth = self.true_object
            responses = self._responses(truth.coils, truth.changes(self.series.mean, to_scan_grid))
            obtained = "measured"
        else:
            mean = self.series.mean
            responses = [MeasuredResponse(self.reconstruction, self.true_object, mean, self.gain)]
            shares = [1]
            obtained = "measured"
        return SignalPath(responses, shares, obtained, self.distance, self.slice_distance)

    def _responses(self, coils: Array, to_object: Operator | None) -> list[Operator]:
        reconstruction = self.reconstruction
        responses: list[Operator] = []
        for pattern, method in self.jacobians.of_method.items():
            # The corrections before the method undo the scanner's faults, which E leaves out.
            encoding = encoding_chain(self.scan, pattern, coils)
            response = reconstruction.around(pattern, method) @ encoding
            responses.append(Localised(response @ to_object if to_object else response))
        return responses

    @cached_property
    def found_gfactor(self) -> GFactor | None:
        if not self.has_sensitivities:
            return None
        noise = AuditedNoise(
            self.reconstruction,
            self.moments,
            self._linearisation_holds,
            self.plan.count,
            lambda: self.true_object,
            self.gain,
        )
        return find_gfactor(noise)

    @cached_property
    def gfactor(self) -> xr.DataArray | None:
        found = self.found_gfactor
        if found is None:
            return None
        placed = found.values.assign_coords(voxel_indices(self.noisy.space))
        return placed.assign_attrs(self.noisy.geometry.attrs)

    @property
    def strongest(self) -> xr.DataArray:
        assert self.noisy.strongest is not None
        return self.noisy.strongest

    @cached_property
    def distance(self) -> int:
        """The rows from which a voxel counts as distant: half way to its alias, and beyond the
        smoothing's blur, but never beyond the alias."""
        written = self.reconstruction.written
        fold = written.grid.rows / max(self.scan.reduction, 2)
        blur = 2 * self.reconstruction.smoothing.widths(written)["y"]
        return max(1, min(math.ceil(max(fold / 2, blur)), math.floor(fold)))

    @cached_property
    def slice_distance(self) -> int:
        """The slices from which a voxel counts as distant: any beyond the smoothing's blur."""
        widths = self.reconstruction.smoothing.widths(self.reconstruction.written)
        return max(1, math.ceil(2 * widths.get("slice", 0)))
