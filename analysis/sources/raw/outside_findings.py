"""What an audit says of a user's method or steps, and of measured leakage."""

from typing import Any

import numpy as np

from ammust.arrays import divide_or_zero
from analysis.audits.figures import rounded
from analysis.noise.gfactor import SAME_METHOD
from analysis.sources.raw.propagation import PropagatedRun

_LEAST_PLAIN_GFACTOR = 0.9


def leakage_record(run: PropagatedRun) -> dict[str, Any] | None:
    """`floor` is the leakage that the noise in real coil images alone gives a typical voxel."""
    path = run.noisy.signal_path
    if path is None:
        return None
    averaged = run.true_object.averaged if run.measures_leakage else 0
    if not averaged:
        return {"obtained": path.obtained, "object": "sensitivities", "floor": None}
    noise = divide_or_zero(run.noisy.thermal_std.values, np.abs(run.noisy.mean))[run.mask]
    # One voxel's coil images hold a share of the noise of the voxels that fold together.
    floor = np.median(noise) / np.sqrt(run.scan.reduction * averaged) if noise.size else 0.0
    return {"obtained": path.obtained, "object": "coil images", "floor": rounded(floor)}


def outside_assumptions(run: PropagatedRun) -> list[str]:
    found = []
    if run.found_gfactor and run.found_gfactor.reference == SAME_METHOD:
        found.append(
            "The g-factor's reference is the same method on full sampling, so whatever it filters "
            "or denoises there does not lower the g-factor."
        )
    leakage = leakage_record(run)
    if leakage and leakage["object"] == "coil images":
        found.append(
            "Leakage was measured on the fully sampled coil images, so it includes the errors of "
            f"the sensitivities. Their noise alone gives one voxel about {leakage['floor']:.1%}."
        )
    elif leakage and run.measures_leakage and run.plan.leakage != "measured":
        found.append("Leakage was measured by changing the object, with the sensitivities as true.")
    if not run.reconstruction.steps.are_operators:
        found.append(
            "A step given as a plain function has no transpose, so the noise is sampled. As an "
            "operator (`ammust.as_operator`), a linear step needs no replicas."
        )
    return found


def _mean_own_gfactor(run: PropagatedRun) -> float:
    """1 unless the method is its own reference."""
    found = run.found_gfactor
    if found is None or found.reference != SAME_METHOD or not run.mask.any():
        return 1.0
    return float(found.values.values[run.mask].mean())


def outside_warnings(run: PropagatedRun) -> list[str]:
    found = []
    if run.jacobians.is_refuted:
        found.append(
            f"The method's `linearise` differs from the derivative of its `apply` by "
            f"{run.jacobians.mismatch:.0%}, so it was not used: the noise comes from replicas, and "
            "the leakage was measured. Mend it, or leave it out."
        )
    if run.found_gfactor and run.found_gfactor.obstacle:
        found.append(
            f"The method {run.found_gfactor.obstacle}, so the g-factor's reference is the best "
            "linear combination of the coils. Any filter inside the method then lowers the "
            "g-factor: give it as `before` or `after`."
        )
    if (mean := _mean_own_gfactor(run)) < _LEAST_PLAIN_GFACTOR:
        found.append(
            f"The mean g-factor is {mean:.2f}, and acceleration alone cannot take it below 1. "
            "Either the method damps more noise here than on full sampling, by regularising or "
            "stopping early, or on full sampling it amplifies noise, as in fitting lines that "
            "neither scan acquires. Judge it by the noise map and the leakage instead."
        )
    if not run.chains and run.model.noise.source == "white":
        found.append(
            "The replicas have noise of unit variance, whatever the data's scale. Their figures "
            "hold only if the reconstruction is linear: give the real `noise`."
        )
    if run.gain != 1:
        found.append(
            f"The method's image is {run.gain:.3g} times as bright as the object. The g-factor and "
            "measured leakage allow for that. If it scales each frame by itself, as `bart pics` "
            "does without -S, changes of the whole signal are lost."
        )
    leakage = leakage_record(run)
    if leakage and leakage["object"] == "sensitivities" and run.plan.leakage == "measured":
        found.append(
            "The scan has no fully sampled coil images, so the measured leakage takes the "
            "sensitivities as true, and leaves out what their errors add."
        )
    return found
