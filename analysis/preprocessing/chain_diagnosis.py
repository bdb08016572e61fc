"""Which file is likely at fault, where no chain gives the preprocessed series."""

import numpy as np

from ammust.arrays import Array
from ammust.lazy import ndimage
from analysis.preprocessing.chain_proof import (
    LEAST_NOISE_KEPT,
    Evidence,
    Trial,
    places_in,
    trimmed_size,
)
from analysis.preprocessing.rigid import rigid_move

# A rigid move explains the misfit if it leaves less than this share of it.
_EXPLAINED = 0.35
# Distortion is to blame if edges across the phase encoding misfit this many times more, in squares.
_DOMINANT = 4
# The search begins on blurred images, to reach a head that lies some voxels away.
_BLURS = (3, 1.5, 0)


def likely_fault(trial: Trial, evidence: Evidence, phase_axis: int | None, moves_well: bool) -> str:
    """A sentence. `moves_well` is whether the motion matrices passed their own check."""
    chain = trial.chain
    if not moves_well:
        return f"The likely fault is {chain.motion.name}, which does not realign this run."
    if trial.misfit <= evidence.most_misfit and trial.noise_kept < LEAST_NOISE_KEPT:
        return (
            f"The series has {trial.noise_kept:.0%} of the run's fast variance, so it seems to be "
            "made from a denoised run (NORDIC, MP-PCA), whose noise this audit cannot follow."
        )
    if trial.misfit <= evidence.most_misfit:
        return (
            f"The images agree but not their changes over time, so either {chain.motion.name} is "
            "of another run, or one of the two series is, or has been denoised or resampled."
        )
    ours, theirs = (each[:, trial.inside].mean(axis=0) for each in (trial.ours, evidence.theirs))
    scale = (ours @ theirs) / (ours @ ours) if ours.any() else 1.0
    if trimmed_size(scale * ours - theirs) <= evidence.most_misfit * evidence.slope:
        return f"One of the two has been rescaled: the series is {scale:.3g} times the run."
    if _misfit_after_a_rigid_move(trial, evidence) < _EXPLAINED * trial.misfit:
        suspects = [each.name for each in chain.route] or [chain.motion.name]
        others = f", or else {' or '.join(suspects[1:])}" if suspects[1:] else ""
        return f"A rigid move would mend it, so the likely fault is {suspects[0]}{others}."
    if phase_axis is not None and _lies_along(trial, evidence, phase_axis):
        if chain.unwarping is None:
            return (
                "They differ along the phase encoding, so the likely fault is a field map that is "
                "missing from the fmap folder, or whose transform is."
            )
        return (
            "They differ along the phase encoding, so the likely fault is the field map "
            f"{chain.unwarping.coefficients[0].name}, or the direction or readout time in the "
            "run's sidecar."
        )
    if not chain.route:
        return "The likely fault is that the series is of another run."
    names = [each.name for each in chain.route[::-1]]
    return f"The likely fault is {', or else '.join([*names, 'a series of another run'])}."


def _first_window(evidence: Evidence) -> tuple[Array, int]:
    """The run's mean over it, and its middle frame."""
    weights = evidence.windows.weights
    return np.tensordot(weights, evidence.frames[0], 1), len(weights) // 2


def _misfit_after_a_rigid_move(trial: Trial, evidence: Evidence) -> float:
    from scipy.optimize import least_squares

    image, frame = _first_window(evidence)
    sizes = np.linalg.norm(evidence.run_affine[:3, 2::-1], axis=0)[:, None]
    places = places_in(trial.sampling, frame)[:, trial.inside] * sizes
    gain = 1.0 if trial.sampling.gain is None else trial.sampling.gain[trial.inside]
    theirs = evidence.theirs[0, trial.inside]

    def differences(values: Array, coefficients: Array) -> Array:
        move = rigid_move(values, places.mean(axis=1))
        moved = (move[:3, :3] @ places + move[:3, 3:]) / sizes
        ours = ndimage.map_coordinates(coefficients, moved, mode="mirror", prefilter=False)
        return (gain * ours - theirs) / evidence.slope

    values = np.zeros(6)
    for blur in _BLURS:
        coefficients = ndimage.spline_filter(ndimage.gaussian_filter(image, blur))
        values = least_squares(differences, values, max_nfev=20, args=(coefficients,)).x
    return trimmed_size(differences(values, coefficients))


def _lies_along(trial: Trial, evidence: Evidence, axis: int) -> bool:
    """Whether the differences are large where the image changes along that axis of (i, j, k)."""
    from scipy.optimize import nnls

    image, frame = _first_window(evidence)
    places = places_in(trial.sampling, frame)[:, trial.inside]
    squares = [np.ones(places.shape[1])] * 3
    for each in range(3):
        if image.shape[2 - each] > 1:
            steps = np.abs(np.diff(image, axis=2 - each, prepend=0)) ** 2
            around = ndimage.uniform_filter1d(steps, 2, axis=2 - each, origin=-1)
            squares[each] = ndimage.map_coordinates(around, places, order=1, mode="nearest")
    differences = (trial.ours - evidence.theirs)[0, trial.inside]
    design = np.column_stack([*squares, np.ones(len(differences))])
    shifts = nnls(design, np.square(differences, dtype=float))[0][:3] * np.mean(squares, axis=1)
    return bool(shifts[axis] > _DOMINANT * np.delete(shifts, axis).max())
