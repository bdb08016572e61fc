"""The g-factor of a chain, against full sampling with the same filters."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ammust.arrays import Array, divide_or_zero
from ammust.covariances.base import Covariance, CovarianceSum
from ammust.covariances.coil import CoilCovariance
from ammust.errors import InputError
from ammust.lazy import xr
from ammust.operator import Composition, Operator, Scaling
from ammust.operators.column_unfolding import ColumnUnfolding
from ammust.operators.combination import CoilCombination
from ammust.operators.diagonal import Diagonal
from ammust.operators.encoding import SensitivityEncoding
from ammust.operators.fourier import Fourier
from ammust.operators.non_cartesian_sense import NonCartesianSense
from ammust.operators.unfolding import SenseUnfolding, joined_factors
from ammust.statistics.propagation import Propagation, propagate
from ammust.statistics.sources import PropagatedCovariance
from ammust.statistics.spectral_probes import coil_noise_after

_Unfolding = SenseUnfolding | ColumnUnfolding | NonCartesianSense
_REMEDY = "Pass the unaccelerated chain, with the same filters, as `reference`."


def gfactor(
    operator: Operator | Propagation,
    noise: Covariance | None = None,
    *,
    reference: Operator | None = None,
    acceleration: float | None = None,
    probes: int = 1000,
) -> xr.DataArray:
    """The noise's standard deviation over that of full sampling with the same filters, over √R.

    For a chain with one `SenseUnfolding`, `ColumnUnfolding` or `NonCartesianSense`, the reference
    is found by itself: the same steps around an unregularised combination of the coils.

    Parameters
    ----------
    operator : Operator or Propagation
        The chain, or what `propagate` gave for it, whose variances are then used again.
    noise : Covariance, optional
        That of the chain's input. A `Propagation` brings its own.
    reference : Operator, optional
        The chain for full sampling, for any other method. Give it the same filters, and the same
        scale: from the same object, both must make equally bright images.
    acceleration : float, optional
        R, with a `reference`. By default the ratio of the samples that the two chains take.
    probes : int
        As for `propagate`.

    Returns
    -------
    xarray.DataArray
        Over the output's dimensions; zero where the reference has no noise. If it is sampled, its
        coordinate `standard_error` takes the errors of the two variances as independent, which
        may overstate it.

    Examples
    --------
    >>> import numpy as np
    >>> import ammust as am
    >>> maps = np.array([[[1.0], [0.5]], [[0.5], [1.0]]])  # two coils see two voxels
    >>> unfolding = am.SenseUnfolding(maps, acceleration=2)
    >>> print(f"{am.gfactor(unfolding, am.WhiteCovariance())[0, 0]:.3f}")
    1.667
    """
    if isinstance(operator, Propagation) and noise is None:
        result = operator
    elif isinstance(operator, Operator) and noise is not None:
        result = propagate(operator, noise, probes=probes)
    else:
        raise InputError("Give gfactor a chain and its noise, or only the result of propagate().")
    if reference is not None:
        full = _given_reference(result, reference, acceleration)
    elif acceleration is None:
        full = _own_reference(result)
    else:
        raise InputError("The chain knows its acceleration. Give one only with a `reference`.")
    own, scaled = result.variances, full.variances
    values = np.sqrt(divide_or_zero(own.variance.clip(0), scaled.variance.clip(0)))
    errors = [each.relative_error for each in (own, scaled) if each.relative_error is not None]
    error = values * np.linalg.norm(errors, axis=0) / 2 if errors else None
    return result._labelled(values, "gfactor", error)


def _given_reference(
    result: Propagation, reference: Operator, acceleration: float | None
) -> Propagation:
    """Like `_own_reference`, it has R times the variance of full sampling."""
    if not isinstance(reference, Operator):
        raise InputError(
            f"The reference is the chain for full sampling, not a {type(reference).__name__}. "
            "It gets the same noise."
        )
    if reference.output_space != result.space:
        raise InputError(
            f"The reference gives {reference.output_space}, but the chain gives {result.space}. "
            "Give both the same steps after the unfolding."
        )
    if acceleration is None:
        acceleration = reference.input_space.size / result.operator.input_space.size
        if acceleration <= 1:
            raise InputError(
                "The reference takes no more samples than the chain. Give `acceleration`."
            )
    if not 0 < acceleration < np.inf:
        raise InputError(f"An acceleration is above 0, not {acceleration}.")
    return propagate(reference, acceleration * result.noise, probes=result.probes)


def _own_reference(result: Propagation) -> Propagation:
    steps = joined_factors(result.operator.steps)
    found = [(at, step) for at, step in enumerate(steps) if isinstance(step, _Unfolding)]
    if len(found) != 1:
        raise InputError(f"The chain has no single SENSE step to take the coils from. {_REMEDY}")
    [(at, unfolding)] = found
    earlier, later = steps[:at], steps[at + 1 :]
    if isinstance(unfolding, NonCartesianSense):
        combined: Covariance | Propagation = _on_the_grid(unfolding, earlier, result.noise)
    elif isinstance(unfolding, ColumnUnfolding):
        combined = _from_lines(unfolding, earlier, result.noise)
    else:
        combined = _from_lattice(unfolding, earlier, result.noise, needs_all=bool(later))
    after = Composition(later or [Scaling(unfolding.output_space, 1)])
    return propagate(after, combined, probes=result.probes)


def _full_weights(unfolding: _Unfolding) -> list[Array]:
    """What combines fully sampled coil images, for the noise that the unfolding assumes."""
    return SenseUnfolding(unfolding.sensitivities, 1, noise=unfolding.noise)._weights


def _from_lattice(
    unfolding: SenseUnfolding, earlier: Sequence[Operator], noise: Covariance, needs_all: bool
) -> Covariance:
    """Full sampling is R sets of lines like the acquired one, each a line further on.

    So the steps before the unfolding serve as they are, whatever they do, and a filter acts on
    each line as it does on the nearest acquired one. All the sets give a voxel the same variance,
    so without `needs_all` one stands for them.
    """
    sets = unfolding.acceleration
    encoding = SensitivityEncoding(unfolding.sensitivities, sets, unfolding.offset)
    linear, *others = _full_weights(unfolding)
    conjugate = others[0] / encoding.row_factors.conj() if others else None
    combination = CoilCombination(linear / encoding.row_factors, conjugate, encoding.aliased_rows)
    chain = Composition([*earlier, combination])
    shifts = range(-(sets // 2), sets - sets // 2) if needs_all else range(1)
    return _together([_shifted(chain, shift) for shift in shifts], noise) / len(shifts)


def _from_lines(
    unfolding: ColumnUnfolding, earlier: Sequence[Operator], noise: Covariance
) -> Covariance:
    """The same for any lines. What partial Fourier leaves out is missing from the reference too."""
    rows, lines = unfolding.output_space["y"], np.sort(unfolding.lines)
    reach = np.diff(lines).max(initial=1) - 1
    full = np.arange(max(lines[0] - reach, 0), min(lines[-1] + reach + 1, rows))
    nearest = lines[np.abs(full[:, np.newaxis] - lines).argmin(axis=1)]
    transform = Fourier(unfolding.input_space, ["y"])
    combination = CoilCombination(_full_weights(unfolding)[0])
    chains = []
    for shift in np.unique(full - nearest):
        is_used = np.isin(np.arange(rows), nearest[full - nearest == shift])
        chosen = Diagonal(transform.output_space, is_used[:, np.newaxis])
        steps = [*earlier, transform, chosen, transform.T, combination]
        chains.append(_shifted(Composition(steps), shift))
    return _together(chains, noise) * (len(full) / len(lines))


def _shifted(chain: Operator, lines: int) -> Operator:
    """The chain with its image's k-space moved along ky."""
    space = chain.output_space
    phases = 2 * np.pi * lines * np.arange(space["y"]) / space["y"]
    return Diagonal(space, np.exp(1j * phases)[:, np.newaxis]) @ chain


def _together(chains: Sequence[Operator], noise: Covariance) -> Covariance:
    """The sum of the chains' outputs, where each has noise of its own."""
    terms = [PropagatedCovariance(chain, noise) for chain in chains]
    return CovarianceSum(terms, [1.0] * len(terms))


def _on_the_grid(
    solver: NonCartesianSense, earlier: Sequence[Operator], noise: Covariance
) -> Propagation:
    """The reference is Cartesian, with as many samples as the trajectory has."""
    matrix = coil_noise_after(earlier, noise, solver.noise.coils)
    if matrix is None:
        raise InputError(f"The noise that enters the solver is more than coil noise. {_REMEDY}")
    voxels = solver.output_space["y"] * solver.output_space["x"]
    acceleration = voxels / (solver.trajectory.size // 2)
    combination = CoilCombination(_full_weights(solver)[0])
    return propagate(combination, CoilCovariance(acceleration * matrix, "image"))
