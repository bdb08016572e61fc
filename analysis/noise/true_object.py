"""The object behind a scan and how the coils see it, estimated without the audited method."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import lsqr

from ammust import Diagonal, Operator
from ammust.arrays import Array, divide_or_zero
from ammust.operators.fourier import centred_fft
from ammust.operators.sampling import central_indices
from analysis.noise.maps import object_mask
from recon import Scan
from recon.chains import encoding_chain
from recon.data.sampling import Pattern

# Enough for the phase and the level of the object, and few enough to hold back the noise.
_SOLVER_STEPS = 30
_AVERAGED_FRAMES = 32


@dataclass(frozen=True, eq=False)
class TrueObject:
    """Coil images are `coils` (slice, coil, grid row, x) times `image` (slice, y, x).

    Where the scan has real coil images, `coils` reproduces them, and `averaged` counts their
    frames. Otherwise it holds the sensitivities, and `averaged` is 0.
    """

    scan: Scan
    image: Array
    coils: Array
    averaged: int = 0

    def encoding(self, pattern: Pattern) -> Operator:
        return encoding_chain(self.scan, pattern, self.coils)

    def changes(self, written_mean: Array, to_scan_grid: Operator | None) -> Operator:
        """From changes in the phase of the written image to changes of the object's magnitude."""
        space = self.scan.image_space
        into_phase = np.exp(1j * np.angle(self.image))
        out_of_phase = np.exp(-1j * np.angle(written_mean))
        if to_scan_grid is None:
            return Diagonal(space, into_phase * out_of_phase)
        first = Diagonal(to_scan_grid.input_space, out_of_phase)
        return Diagonal(space, into_phase) @ to_scan_grid @ first

    def kspace(self, pattern: Pattern) -> Array:
        return self.encoding(pattern).apply(self.image).astype(np.complex64)


def from_coil_images(scan: Scan, maps: Array) -> TrueObject | None:
    """None unless every line was acquired: in the frames, or in the calibration."""
    full = scan.undersampled_from or scan
    if not full.multiband and all(p.step == 1 and p.is_regular for p in set(full.patterns)):
        lines = full.average_lines(full.lines_of([full.typical_frame]))
        averaged = min(len(full.signal_frames), _AVERAGED_FRAMES)
    elif set(scan.patterns[0].unaccelerated(scan.grid.rows).lines) <= set(scan.calibration_lines):
        lines, averaged = scan.calibration, 1
    else:
        return None
    in_view = central_indices(scan.grid.image_rows, scan.grid.rows)
    coils, image = np.zeros_like(maps), np.zeros(maps[:, 0].shape, np.complex64)
    for index, own_maps in enumerate(maps):
        coils[index][:, lines.lines] = lines.kspace[index]
        coils[index] = centred_fft(coils[index], (-2, -1), inverse=True)
        power = np.square(np.abs(own_maps), dtype=float).sum(axis=0)
        image[index] = divide_or_zero((own_maps.conj() * coils[index]).sum(axis=0), power)
    # Outside the object, coil images are noise and say nothing of the coils.
    inside = object_mask(image, np.zeros(()))[:, np.newaxis]
    np.divide(coils, image[:, np.newaxis], out=coils, where=inside)
    np.copyto(coils, maps, where=~inside)
    return TrueObject(scan, image[:, in_view], coils, averaged)


def from_sensitivities(scan: Scan, maps: Array) -> TrueObject:
    """By least squares on the mean of the first frames."""
    pattern = scan.patterns[scan.typical_frame]
    frames = [at for at in scan.signal_frames if scan.patterns[at] == pattern][:_AVERAGED_FRAMES]
    total = sum(block.sum(axis=0, dtype=complex) for _, block in scan.blocks(frames))
    encoding = encoding_chain(scan, pattern, maps)
    data = encoding.output_space.to_vector(total) / len(frames)
    solution = lsqr(encoding.to_linear_operator(), data, atol=0, btol=0, iter_lim=_SOLVER_STEPS)[0]
    return TrueObject(scan, encoding.input_space.from_vector(solution), maps)
