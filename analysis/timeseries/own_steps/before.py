"""A user's step on k-space, and the scan that the method then sees."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ammust import Composition, Diagonal, InputError, Operator, Sampling, Space
from ammust.arrays import Array, complex_normal
from ammust.operators.fourier import centred_fft
from ammust.operators.sampling import central_indices
from analysis.timeseries.own_steps.given import Step, step_on, weights_of
from recon import Scan
from recon.chains import ChainBuilder
from recon.corrections.finishing import Finishing
from recon.data.sampling import Grid, Pattern
from recon.data.scan import Calibration, without_oversampling

# The share of a step's output, in energy, that may land on samples that were not acquired.
_MOST_SPILL = 1e-6
# Coils are treated alike if their factors agree to single precision.
_ALIKE = 1e-5
# In voxels. Sensitivities are smooth, and hardly change over this.
_NO_SHIFT = 0.01


@dataclass(frozen=True, eq=False)
class KspaceStep:
    """`step` acts on the whole zero-filled grid of `scan`, and so serves every pattern.

    It may crop or pad that grid about its centre, and change the number of coils.
    """

    step: Step
    scan: Scan

    @property
    def changes_grid(self) -> bool:
        return self.step.output_space != self.step.input_space

    @cached_property
    def needs_new_fit(self) -> bool:
        """Only a real window that all coils share is sure to leave the calibration valid."""
        if self.changes_grid or not isinstance(self.step, Diagonal):
            return True
        weights = self.step.weights
        return weights.shape[1] > 1 or bool(weights.imag.any() or (weights.real < 0).any())

    @property
    def keeps_sensitivities(self) -> bool:
        """Whether the maps of its output are those of its input too."""
        if not self.needs_new_fit:
            return True
        if self.changes_grid or self.coil_mixing is not None:
            return False
        return np.allclose(self.shifts(), 0, atol=_NO_SHIFT)

    @cached_property
    def grid(self) -> Grid:
        old, space = self.scan.grid, self.step.output_space
        rows, columns = space["ky"], space["kx"]
        samples = self._moved(old.sample_indices, "kx")[1]
        image_rows = max(1, round(old.image_rows * rows / old.rows))
        image_columns = max(1, round(old.image_columns * columns / old.columns))
        return Grid(rows, columns, image_rows, image_columns, int(samples[0]), len(samples))

    def _moved(self, positions: Array, dim: str) -> tuple[Array, Array]:
        """Which positions lie on the new grid, and where."""
        old, new = self.step.input_space[dim], self.step.output_space[dim]
        moved = positions - old // 2 + new // 2
        stays = (moved >= 0) & (moved < new)
        return stays, moved[stays]

    def pattern_after(self, pattern: Pattern) -> Pattern:
        if not self.changes_grid:
            return pattern
        kept_lines, lines = self._moved(pattern.indices, "ky")
        if pattern.mask is None:
            return Pattern(tuple(lines.tolist()))
        kept_samples = self._moved(self.scan.grid.sample_indices, "kx")[0]
        return Pattern.of_mask(lines, pattern.mask[np.ix_(kept_lines, kept_samples)])

    def _filling(self, pattern: Pattern) -> Operator:
        grid, chain = self.scan.grid, ChainBuilder(self.scan.frame_space(pattern))
        chain.add(Diagonal, 1.0 if pattern.mask is None else pattern.mask)
        chain.zero_fill("kx", grid.columns, grid.sample_indices)
        chain.zero_fill("ky", grid.rows, pattern.indices)
        return chain.build()

    def _sampling(self, pattern: Pattern) -> Operator:
        after, chain = self.pattern_after(pattern), ChainBuilder(self.step.output_space)
        chain.add(Sampling, "ky", after.indices)
        if self.grid.samples < self.grid.columns:
            chain.add(Sampling, "kx", self.grid.sample_indices)
        if after.mask is not None:
            chain.add(Diagonal, after.mask)
        return chain.build()

    def operator(self, pattern: Pattern) -> Operator:
        """From a frame of `scan` to one of `stepped`. A function raises NotImplementedError."""
        if not isinstance(self.step, Operator):
            raise NotImplementedError("`before` is a function.")
        if isinstance(self.step, Diagonal):
            weights = self.step.weights
            for axis, held in ((2, pattern.indices), (3, self.scan.grid.sample_indices)):
                weights = weights.take(held, axis) if weights.shape[axis] > 1 else weights
            return _weighting(self.scan.frame_space(pattern), weights)
        return Composition([self._filling(pattern), self.step, self._sampling(pattern)])

    def apply(self, pattern: Pattern, frames: Array) -> Array:
        if isinstance(self.step, Operator):
            return self.operator(pattern).apply(frames)
        return self._sampling(pattern).apply(self.step.apply(self._filling(pattern).apply(frames)))

    @cached_property
    def stepped(self) -> Scan:
        """The scan whose frames have passed the step. For a new fit, so has its calibration."""
        scan = self.scan
        if not self.needs_new_fit:
            return scan.changed(load=self._load)
        patterns = {each: self.pattern_after(each) for each in set(scan.patterns)}
        lines = self._moved(np.array(scan.calibration_lines, int), "ky")[1]
        return scan.changed(
            load=self._load,
            grid=self.grid,
            coils=self.step.output_space["coil"],
            patterns=tuple(patterns[each] for each in scan.patterns),
            calibration_lines=tuple(lines.tolist()),
            load_calibration=scan.load_calibration and self._calibration,
            undersampled_from=None,
            preparation=_StepAsCorrection(self),
        )

    def _load(self, frames: Sequence[int], lines: Array) -> Array:
        space = self.step.output_space
        shape = (len(frames), space["slice"], space["coil"], len(lines), self.grid.samples)
        result, done = np.zeros(shape, np.complex64), 0
        for pattern, block in self.scan.blocks(frames):
            held_lines = self.pattern_after(pattern).indices
            _, wanted, held = np.intersect1d(lines, held_lines, return_indices=True)
            result[done : done + len(block), :, :, wanted] = self.apply(pattern, block)[
                ..., held, :
            ]
            done += len(block)
        return result

    def _calibration(self) -> Calibration:
        """It has each slice by itself, so a multiband scan's passes the step band by band."""
        scan, calibration = self.scan, self.scan.calibration
        lines = self._moved(calibration.lines, "ky")[1]
        in_view = central_indices(scan.grid.image_columns, scan.grid.columns)
        whole_lines = replace(self.grid, first_sample=0, samples=self.grid.columns)
        shape = (scan.slices, self.step.output_space["coil"], len(lines), self.grid.image_columns)
        kspace = np.empty(shape, np.complex64)
        bands = np.transpose(scan.multiband.groups) if scan.multiband else [np.arange(scan.slices)]
        for slices in bands:
            profiles = np.zeros(self.step.input_space.shape, np.complex64)
            profiles[:, :, calibration.lines[:, None], in_view] = centred_fft(
                calibration.kspace[slices], [-1], inverse=True
            )
            stepped = self.step.apply(centred_fft(profiles, [-1]))[:, :, lines]
            kspace[slices] = without_oversampling(stepped, whole_lines)
        return Calibration(kspace, lines)

    def _response(self, row: int, column: int, coil: int | slice = slice(None)) -> Array:
        """To one sample, at these offsets from the centre."""
        space = self.step.input_space
        unit = np.zeros(space.shape, np.complex64)
        unit[:, coil, space["ky"] // 2 + row, space["kx"] // 2 + column] = 1
        return self.step.apply(unit)

    def _at(self, response: Array, row: int, column: int) -> Array:
        space = self.step.output_space
        return response[:, :, space["ky"] // 2 + row, space["kx"] // 2 + column].astype(complex)

    @cached_property
    def coil_mixing(self) -> Array | None:
        """What the step does to the coils at the centre of k-space, as (slice, new coil, coil).

        None if it treats them all alike.
        """
        coils = self.step.input_space["coil"]
        columns = [self._at(self._response(0, 0, coil), 0, 0) for coil in range(coils)]
        mixing = np.stack(columns, axis=-1)
        if mixing.shape[1] != coils:
            return mixing
        alike = mixing[:, :1, :1] * np.eye(coils)
        return None if np.allclose(mixing, alike, rtol=_ALIKE, atol=0) else mixing

    def shifts(self) -> list[float]:
        """By how many voxels a phase ramp moves the image along y and x."""
        centre = self._at(self._response(0, 0), 0, 0)
        found = []
        for row, column, dim in ((1, 0, "ky"), (0, 1, "kx")):
            one, two = (
                np.vdot(self._at(self._response(n * row, n * column), n * row, n * column), centre)
                for n in (1, 2)
            )
            # A phase that alternates from line to line, as against a ghost, is no ramp.
            is_ramp = abs(np.angle(two * one.conj() ** 2)) < abs(np.angle(one)) / 2
            turn = np.angle(one) if is_ramp else 0.0
            found.append(float(turn / (2 * np.pi) * self.step.output_space[dim]))
        return found

    def check(self) -> None:
        if self.changes_grid:
            self._check_new_grid()
            self._check_new_fit()
        pattern = self.scan.patterns[0]
        space = self.scan.frame_space(pattern)
        probe = self._filling(pattern).apply(complex_normal(np.random.default_rng(0), space.shape))
        whole = self.step.apply(probe)
        sampling = self._sampling(pattern)
        spilled = np.linalg.norm(whole - sampling.T.apply(sampling.apply(whole))) ** 2
        if spilled > _MOST_SPILL * np.linalg.norm(whole) ** 2:
            raise InputError(
                "`before` puts values where nothing was acquired, and the method would drop them. "
                "A step that fills in or moves samples is part of a reconstruction: give that "
                "as `recon.BlackBox`."
            )
        if self.needs_new_fit and not self.changes_grid:
            self._check_new_fit()

    def _check_new_grid(self) -> None:
        scan, old, new = self.scan, self.step.input_space, self.step.output_space
        if new["slice"] != old["slice"]:
            raise InputError(f"`before` turns {old} into {new}. It must keep the slices.")
        if scan.multiband or (scan.preparation and scan.preparation.finishing.is_needed):
            raise InputError(
                f"`before` turns {old} into {new}, but multiband shifts, homodyne and field maps "
                "hold on the scan's own grid. Change the grid with `after`."
            )

    def _check_new_fit(self) -> None:
        old, new = self.step.input_space, self.step.output_space
        preparation = self.scan.preparation
        if preparation and preparation.finishing.shifts is not None:
            raise InputError(
                "With a field map, `before` can only be a real window that all coils share. Leave "
                "one of the two out."
            )
        moved = np.abs(self._response(1, 1)).sum(axis=(0, 1))
        peak = divmod(int(np.argmax(moved)), new["kx"])
        if (moved.any() or self.changes_grid) and peak != (new["ky"] // 2 + 1, new["kx"] // 2 + 1):
            raise InputError(
                f"`before` turns {old} into {new}, and moves samples other than by cropping or "
                "padding k-space about its centre, which lies at index N // 2. Flip the image or "
                "change its field of view with `after`."
            )


class _StepAsCorrection:
    """Tells a method that is fitted to the step's output what the noise is there."""

    compression = None

    def __init__(self, step: KspaceStep) -> None:
        scan = step.scan
        self._step, self._earlier = step, scan.preparation
        self.raw = scan.raw
        self.finishing = (
            self._earlier.finishing if self._earlier else Finishing(scan, False, None, None)
        )

    @cached_property
    def noise_mixing(self) -> Array | None:
        earlier = self._earlier.noise_mixing if self._earlier else None
        mixing = self._step.coil_mixing
        if mixing is None:
            return earlier
        return mixing if earlier is None else mixing @ earlier

    def operator(self, pattern: Pattern) -> Operator | None:
        raise NotImplementedError("The reconstruction carries the noise through `before`.")

    def record(self) -> dict[str, Any]:
        return self._earlier.record() if self._earlier else {}


def _weighting(space: Space, weights: Array) -> Operator:
    """A window that is a product of one along ky and one along kx stays in that faster form."""
    if weights.shape[:2] == (1, 1) and weights.any():
        row, column = np.unravel_index(np.argmax(np.abs(weights[0, 0])), weights.shape[2:])
        along_y = weights[..., [column]]
        along_x = weights[..., [row], :] / weights[0, 0, row, column]
        if np.allclose(along_y * along_x, weights, rtol=1e-6, atol=0):
            return Diagonal(space, along_x) @ Diagonal(space, along_y)
    return Diagonal(space, weights)


def kspace_step(scan: Scan, given: Any) -> KspaceStep:
    grid, pattern = scan.grid, scan.patterns[0]
    space = Space(slice=scan.excitations, coil=scan.coils, ky=grid.rows, kx=grid.columns)
    step = step_on(space, given, "before", scan.frame_space(pattern))
    if step.input_space != space:
        step = _on_whole_grid(step, scan, space)
    elif isinstance(step, Operator) and (weights := weights_of(step)) is not None:
        step._check_once()
        step = Diagonal(space, weights)
    result = KspaceStep(step, scan)
    result.check()
    return result


def _on_whole_grid(step: Step, scan: Scan, space: Space) -> Operator:
    """Weights of the acquired samples, interpolated between them for the g-factor's reference."""
    weights = weights_of(step)
    if weights is None or len(set(scan.patterns)) > 1:
        raise InputError(
            f"`before` takes the acquired samples, {step.input_space}, but other frames or the "
            f"g-factor's reference have other lines. Build it on the whole grid, {space}."
        )
    for axis, held in ((2, scan.patterns[0].indices), (3, scan.grid.sample_indices)):
        if weights.shape[axis] > 1:
            everywhere = np.arange(space.shape[axis])
            spread = np.array([np.interp(everywhere, held, unit) for unit in np.eye(len(held))])
            weights = np.moveaxis(np.moveaxis(weights, axis, -1) @ spread, -1, axis)
    return Diagonal(space, weights)
