"""The image for coils that are held fixed, which is linear in the frame."""

import numpy as np

import ammust as am
from ammust import Operator
from ammust.arrays import Array, divide_or_zero, multiply_axis
from recon.calibration.nlinv.estimation import JointEstimate
from recon.chains import ChainBuilder, add_coil_images
from recon.data.sampling import Pattern
from recon.data.scan import Scan
from recon.methods.nlinv import few_frames


class FixedCoils:
    """min ‖y − P F c ρ‖² + α‖ρ‖², on whitened data.

    Each slice's coils are scaled to unit mean power, so that one `weight` serves as α for all.
    The solver's ρ is `to_solver` times the result of `unfolding`.
    """

    def __init__(self, scan: Scan, estimate: JointEstimate, noise: am.CoilCovariance) -> None:
        self.scan, self.noise = scan, noise
        slices = estimate.slices
        gains = np.sqrt([each.coil_power for each in slices])
        self.weight = float(
            np.median([each.alpha / each.coil_power for each in slices if each.coil_power] or [1])
        )
        self._white = divide_or_zero(
            np.stack([each.coils for each in slices]), gains[:, None, None, None]
        )
        self._maps = multiply_axis(estimate.colouring, self._white, 1)
        self.root_sum_of_squares = np.linalg.norm(self._maps, axis=1)
        self.to_solver = divide_or_zero([each.scale for each in slices], gains)[:, None, None]

    def solved_lines(self, pattern: Pattern) -> Array:
        """As in SENSE, the lines that partial Fourier leaves out of a regular pattern are zero."""
        return pattern.zero_filled(self.scan.grid.rows) if pattern.is_regular else pattern.indices

    def encoding(self, pattern: Pattern) -> Operator:
        """From ρ on the whole grid to a frame."""
        return self._encoding(pattern, self._maps)

    def _encoding(self, pattern: Pattern, maps: Array) -> Operator:
        grid, encode = self.scan.grid, am.SensitivityEncoding(maps)
        chain = ChainBuilder(encode.input_space)
        chain.append(encode)
        chain.add(am.Fourier, ["y"])
        chain.add(am.Sampling, "ky", pattern.indices)
        if grid.columns > grid.image_columns:
            chain.add(am.ZeroFill, "x", grid.columns)
        chain.add(am.Fourier)
        if grid.samples < grid.columns:
            chain.add(am.Sampling, "kx", grid.sample_indices)
        if pattern.mask is not None:
            chain.add(am.Diagonal, pattern.mask)
        return chain.build()

    def unfolding(self, pattern: Pattern) -> Operator:
        """From a frame to ρ on the whole grid."""
        scan, rows, step = self.scan, self.scan.grid.rows, pattern.step
        chain = ChainBuilder(scan.frame_space(pattern))
        if pattern.mask is not None:
            chain.add(am.Whitening, self.noise)
            chain.append(self._iterative(pattern))
            return chain.build()
        lines = self.solved_lines(pattern)
        tikhonov = self.weight * rows / len(lines)
        if self._has_alias_sets(pattern):
            add_coil_images(chain, scan, len(lines), pattern.indices // step)
            chain.append(am.SenseUnfolding(self._maps, step, int(lines[0]), self.noise, tikhonov))
        else:
            add_coil_images(chain, scan, rows, pattern.indices)
            chain.append(am.ColumnUnfolding(self._maps, lines, self.noise, tikhonov))
        return chain.build()

    def is_solved_by_frame(self, pattern: Pattern) -> bool:
        """Whether `solve` is the quicker way to the result of `unfolding`."""
        if pattern.mask is not None or self._has_alias_sets(pattern):
            return False
        frames = self.scan.frames / len(set(self.scan.patterns))
        return few_frames.iteration_pays(self._white, self.weight, frames)

    def solve(self, pattern: Pattern, frames: Array) -> Array:
        """`unfolding` of a batch of frames, in single precision and without its inverses."""
        rows, chain = self.scan.grid.rows, ChainBuilder(self.scan.frame_space(pattern))
        add_coil_images(chain, self.scan, rows, pattern.indices)
        chain.add(am.Whitening, self.noise)
        images = chain.build().apply(frames)
        held = np.isin(np.arange(rows), self.solved_lines(pattern))
        slices = zip(self._white, images.swapaxes(0, 1), strict=True)
        return np.stack([few_frames.solve(maps, held, self.weight, own) for maps, own in slices], 1)

    def _has_alias_sets(self, pattern: Pattern) -> bool:
        rows, step = self.scan.grid.rows, pattern.step
        return pattern.is_regular and rows % step == 0 and step <= self.scan.coils

    def _iterative(self, pattern: Pattern) -> Operator:
        grid, encoding = self.scan.grid, self._encoding(pattern, self._white)
        density = pattern.sample_count(grid.samples) / (grid.rows * grid.columns)
        diagonal = density * (np.abs(self._white) ** 2).sum(axis=1) + self.weight
        white = am.CoilVoxelCovariance(am.CoilCovariance(np.eye(self.scan.coils)), {})
        preconditioner = am.Diagonal(encoding.input_space, 1 / diagonal)
        return am.WeightedLeastSquares(encoding, white, self.weight, preconditioner)
