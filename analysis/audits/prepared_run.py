"""A run after its spatial steps, ready for the tests of voxels and of regions."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ammust import Operator
from analysis.audits.cleaned_run import CleanedRun
from analysis.audits.plan import Plan
from analysis.files.tables import listed
from analysis.noise.noisy_series import NoisySeries
from analysis.preprocessing.following import Motion, Views
from analysis.preprocessing.resampled import Warp
from analysis.regions.placement import Regions, check_overlap
from analysis.timeseries.series import SpooledSeries

# As in XCP-D, a region needs this share of its voxels inside the mask.
_LEAST_COVERAGE = 0.5


class PreparedRun:
    """`voxels` is on the run's own grid, and `for_regions` on that of `regions`.

    `own_weights` are the regions on the run's grid. `plan` has the final cleaning.
    """

    def __init__(self, noisy: NoisySeries, series: SpooledSeries, plan: Plan) -> None:
        assert plan.cleaning is not None
        steps, regions = plan.steps, plan.regions
        self.motion = Motion(steps, series, noisy.geometry, plan.cleaning.drop)
        cleaning = (
            plan.with_motion(self.motion.table)
            if plan.with_motion and self.motion.table
            else plan.cleaning
        )
        self.views = views = Views(steps, noisy, self.motion.matrices, cleaning)
        self._warp: Warp | None = None
        self.voxels = CleanedRun(noisy, cleaning)
        own = None if steps.target or regions is None else regions.weights
        if steps.moves or steps.settings.smooth:
            view, self._warp = views.on_own_grid(own)
            self.voxels = CleanedRun(view, views.cleaning)
        self.for_regions = self.voxels
        if steps.target and regions:
            view, self._warp = views.on_target(regions.weights)
            check_overlap(regions, view.mask, is_registered=True)
            regions = _covered(regions, view)
            self.for_regions, own = (
                CleanedRun(view, views.cleaning),
                views.pulled_to_run(regions.weights),
            )
        elif regions:
            check_overlap(regions, noisy.mask)
        self.own_weights, self.plan = own, replace(plan, cleaning=cleaning, regions=regions)
        self.noisy = noisy

    def chain(self, of_regions: Operator) -> list[Operator]:
        """From the run's magnitudes on, given the steps from the regions' grid on."""
        if self._warp is None:
            return [of_regions]
        cleaning = self.views.before
        later = of_regions.steps[cleaning.kept < cleaning.frames :]
        return [
            *cleaning.aligning(self.noisy.space),
            *self._warp.operators(cleaning.window),
            *later,
        ]


def _covered(regions: Regions, view: NoisySeries) -> Regions:
    is_covered = regions.weights @ view.mask.ravel() >= _LEAST_COVERAGE
    if is_covered.all():
        return regions
    names = np.array(regions.names)
    outside = listed(names[~is_covered].tolist())
    warning = f"These regions lie mostly outside the imaged head, and are left out: {outside}."
    weights = sparse.csr_array(regions.weights[is_covered])
    return replace(
        regions,
        names=tuple(names[is_covered].tolist()),
        weights=weights,
        warnings=(*regions.warnings, warning),
    )
