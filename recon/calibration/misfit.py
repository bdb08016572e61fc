"""How much of the data no image could explain with the coils' sensitivities.

With more coils than aliases, the samples must obey the sensitivities in ways that nothing was
fitted to. Almost any misreading of a file breaks that, whether or not it has a name.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ammust.arrays import Array, divide_or_zero, multiply_axis
from ammust.operators.fourier import centred_fft, fourier_matrix
from ammust.threads import parallel_map
from recon.calibration.espirit import REGION
from recon.calibration.noise_estimators import NoiseEstimate
from recon.calibration.sensitivities import espirit_of_slice, low_resolution
from recon.data.scan import Scan, without_oversampling

_COLUMNS, _USUAL_ROWS, _RIDGE = 12, 160, 1e-4
# With less than this share of the samples to spare, almost anything can be explained.
_LEAST_SPARE = 0.15
# Of the signal's amplitude. The real files of the manual stay below 0.05.
TOLERATED, _TOLERATED_WHERE_FOLDED = 0.1, 0.03


@dataclass(frozen=True)
class Misfit:
    """`frames` and `calibration` are unexplained shares of the signal's amplitude, beyond the
    noise; `over_noise` is the frames' residual over what noise alone would leave."""

    frames: float | None
    calibration: float | None
    over_noise: float | None
    fills_view: bool

    def record(self) -> dict[str, float | None]:
        names = ("frames", "calibration", "over_noise")
        return {name: (value := getattr(self, name)) and round(value, 3) for name in names}

    def warnings(self, scan: Scan, uses_maps: bool) -> list[str]:
        worst = max(self.frames or 0, self.calibration or 0)
        if self.fills_view and (self.calibration or 0) > _TOLERATED_WHERE_FOLDED:
            if uses_maps and scan.aliases > 1:
                return [
                    "The object reaches both ends of the field of view, and one set of "
                    f"sensitivities leaves {worst:.0%} of the signal unexplained. That is "
                    "fold-over, which this method turns into artefacts in the middle of the image. "
                    f"Use `method={'slice-' * bool(scan.multiband)}grappa`."
                ]
            if (self.frames or 0) < (self.calibration or 0) + TOLERATED:
                return []
        if worst <= TOLERATED:
            return []
        causes = ["motion since the calibration", "wrong sensitivities", "lines in the wrong order"]
        causes += ["a Nyquist ghost", "wrong polarity flags or ramp times"] * bool(
            scan.raw.echo_train
        )
        causes += ["a wrong multiband factor, CAIPI shift or slice order"] * bool(scan.multiband)
        return [
            f"Do not trust this reconstruction before you have looked at it: {worst:.0%} of the "
            "signal's amplitude fits no image with these coils, beyond what noise explains. Likely "
            f"causes: {'; '.join(causes[::-1])}."
        ]


def measure_misfit(scan: Scan, noise: NoiseEstimate, maps: Array | None) -> Misfit:
    """In some columns of one central excitation. Without `maps`, ESPIRiT's are made for it."""
    frame, excitation = scan.signal_frames[len(scan.signal_frames) // 2], scan.excitations // 2
    slices = list(scan.multiband.groups[excitation]) if scan.multiband else [excitation]
    own = (
        maps[slices]
        if maps is not None
        else np.stack([espirit_of_slice(scan, noise.weighting, at) for at in slices])
    )
    whitener = noise.prepared.circular().whitener()[0]
    white = multiply_axis(whitener, own.astype(complex), 1)
    fourier, pattern, has_scale = (
        fourier_matrix(scan.grid.rows),
        scan.patterns[frame],
        noise.source != "white",
    )
    frames = over_noise = calibration = None
    if pattern.mask is None:
        lines = without_oversampling(scan.frame(frame)[excitation], scan.grid)
        phases = (
            scan.multiband.phases(scan.grid.rows)
            if scan.multiband
            else np.ones((1, scan.grid.rows))
        )
        encoding = (phases[:, :, None] * fourier)[:, pattern.indices]
        frames, over_noise = _unexplained(
            multiply_axis(whitener, lines, 0), white, encoding, has_scale
        )
    fills_view = False
    if len(scan.available_calibration_lines) >= 8:
        band = int(np.argmax([np.abs(scan.calibration.kspace[at]).sum() for at in slices]))
        lines = multiply_axis(whitener, scan.calibration.kspace[slices[band]], 0)
        calibration, _ = _unexplained(
            lines, white[[band]], fourier[None, scan.calibration.lines], has_scale
        )
        image = np.linalg.norm(low_resolution(scan, slices[band], REGION).astype(complex), axis=0)
        fills_view = bool(np.mean(image[[0, -1]].min(axis=0) > 0.3 * np.quantile(image, 0.9)) > 0.1)
    return Misfit(frames, calibration, over_noise if has_scale else None, fills_view)


def _unexplained(
    lines: Array, maps: Array, encoding: Array, has_scale: bool
) -> tuple[float | None, float | None]:
    """Least squares of whitened (coil, line, kx) by `maps` (band, coil, y, x), column by column.
    `encoding` is (band, line, y)."""
    profiles = centred_fft(lines.astype(complex), [-1], inverse=True)
    power = (np.abs(profiles) ** 2).sum(axis=(0, 1))
    strong = np.flatnonzero(power > 0.1 * np.quantile(power, 0.9))
    rows = encoding.transpose(1, 0, 2).reshape(encoding.shape[1], -1)
    overlap = rows.conj().T @ rows

    def of_column(column: int) -> list[float]:
        coils = maps[..., column].transpose(1, 0, 2).reshape(maps.shape[1], -1)
        data, held = profiles[..., column], np.flatnonzero(coils.any(axis=0))
        coils = coils[:, held]
        normal = (coils.conj().T @ coils) * overlap[np.ix_(held, held)]
        ridge = _RIDGE * np.diag(normal).real
        root = _inverse_root(normal + np.diag(ridge))
        image = root.conj().T @ (root @ (coils.conj() * (data @ rows[:, held].conj())).sum(axis=0))
        left = np.linalg.norm(data - (coils * image) @ rows[:, held].T) ** 2
        spare = data.size - len(held) + np.vecdot(root.T, root.T).real @ ridge
        return [float(left), float(np.linalg.norm(data) ** 2), data.size, spare]

    if not len(strong):
        return None, None
    # Long columns cost far more, and fewer of them hold as many samples.
    columns = int(np.clip(_COLUMNS * _USUAL_ROWS / rows.shape[1], 4, _COLUMNS))
    chosen = strong[np.unique(np.linspace(0, len(strong) - 1, columns).astype(int))]
    left, total, count, spare = np.sum(parallel_map(of_column, chosen.tolist()), axis=0)
    if spare <= _LEAST_SPARE * count or not total > 2 * count * has_scale:
        return None, None
    # Four standard errors of the noise's own residual, and a tenth for the error of its estimate.
    allowed = has_scale * (1.1 * spare + 4 * np.sqrt(spare))
    share = divide_or_zero(max(left - allowed, 0) * count / spare, total - has_scale * count)
    return min(float(np.sqrt(share)), 1.0), float(np.sqrt(left / spare))


def _inverse_root(matrix: Array) -> Array:
    """R with Rᴴ R the inverse of a positive definite matrix."""
    return lapack.ztrtri(np.linalg.cholesky(matrix), lower=1)[0] if len(matrix) else matrix
