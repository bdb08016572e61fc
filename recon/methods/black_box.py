"""Anyone's reconstruction, given as a function or a command, with no Jacobian."""

import hashlib
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from ammust.operators.sampling import central_indices
from ammust.threads import parallel_map
from recon.calibration.espirit import REGION
from recon.calibration.noise import estimate_noise
from recon.calibration.noise_estimators import NoiseEstimate
from recon.calibration.sensitivities import FEWEST_CALIBRATION_LINES, low_resolution
from recon.data.sampling import Pattern
from recon.data.scan import Scan, without_oversampling
from recon.method import Method, Model
from recon.methods.command import EXAMPLE, Command
from recon.methods.requirements import WithSensitivities

# Two runs on the same data may differ by this share: far above the rounding of single precision
# in another order of summation, and far below the changes by which leakage is measured.
_REPEATABLE = 1e-4
# A change in one slice leaves the others as they were, so the images of some frames are kept.
_REMEMBERED_FRAMES = 16
_MISPLACEMENTS: dict[str, Callable[[Array], Array]] = {
    "transposed": np.transpose,
    "flipped along y": np.flipud,
    "flipped along x": np.fliplr,
    "flipped along both axes": np.flip,
    "shifted by half the field of view": np.fft.fftshift,
}


@dataclass(frozen=True, eq=False)
class BlackBox(WithSensitivities):
    """Any deterministic reconstruction of one slice of one frame.

    `function(kspace, maps)` gets centred, zero-filled k-space as (coil, ky, kx) and sensitivities
    as (coil, y, x), and returns the image as (y, x), complex or real. The coil images are the
    unitary inverse Fourier transform of k-space. A text is a command, in which {kspace}, {maps} and
    {image} stand for cfl files in BART's layout, (readout, phase, 1, coil).

    Its audit takes the noise from pseudo-replicas, and the leakage from changes to the object.
    """

    name: ClassVar[str] = "command"
    function: Callable[[Array, Array], Any] | str = field(
        default="", metadata={"about": "the function, or the command (`command`, not `set`)"}
    )

    def __post_init__(self) -> None:
        if isinstance(self.function, str) and self.function.strip():
            Command.parse(self.function)
        elif not callable(self.function):
            raise InputError(
                f"A black box needs a function of k-space and maps, or a `command`: '{EXAMPLE}'."
            )

    def check(self, scan: Scan) -> None:
        command = _command_of(self)
        if command:
            command.check_program()
        if command and not command.takes_maps:
            Method.check(self, scan)
        else:
            super().check(scan)

    def settings(self) -> dict[str, Any]:
        if command := _command_of(self):
            shown = command.without_folders()
        else:
            shown = getattr(self.function, "__name__", type(self.function).__name__)
        return super().settings() | {"function": shown}

    def fit(self, scan: Scan) -> "BlackBoxModel":
        self.check(scan)
        model = BlackBoxModel(self, scan, estimate_noise(scan, self.noise))
        model.try_out()
        return model


def _command_of(method: BlackBox) -> Command | None:
    return Command.parse(method.function) if isinstance(method.function, str) else None


class BlackBoxModel(Model):
    is_linear = False
    method: BlackBox

    def __init__(self, method: BlackBox, scan: Scan, noise: NoiseEstimate) -> None:
        super().__init__(method, scan, noise)
        self._command = _command_of(method)
        self._label = self._command.program if self._command else "The black box's function"
        self._remembered: OrderedDict[tuple[Pattern, int, bytes], Array] = OrderedDict()
        takes_maps = self._command is None or self._command.takes_maps
        self._maps = self.sensitivities if takes_maps else None

    def apply(self, pattern: Pattern, frames: Array) -> Array:
        scan = self.scan
        batch = scan.frame_space(pattern).batch_shape(frames)
        slices = np.ascontiguousarray(frames, np.complex64).reshape(-1, *frames.shape[-3:])
        keys = [
            (pattern, at % scan.slices, hashlib.blake2b(samples.data).digest())
            for at, samples in enumerate(slices)
        ]
        known = {key: self._remembered[key] for key in keys if key in self._remembered}
        missing = {key: at for at, key in enumerate(keys) if key not in known}

        def reconstruct(at: int) -> Array:
            return self._slice_image(pattern, at % scan.slices, slices[at])

        # Programs run side by side. A function may not be safe in threads.
        places = list(missing.values())
        images = parallel_map(reconstruct, places) if self._command else map(reconstruct, places)
        known |= dict(zip(missing, images, strict=True))
        self._remember(known)
        return np.reshape([known[key] for key in keys], (*batch, *scan.image_space.shape))

    def _remember(self, images: dict[tuple[Pattern, int, bytes], Array]) -> None:
        for key, image in images.items():
            self._remembered[key] = image
            self._remembered.move_to_end(key)
        while len(self._remembered) > _REMEMBERED_FRAMES * self.scan.slices:
            self._remembered.popitem(last=False)

    def _slice_image(self, pattern: Pattern, index: int, samples: Array) -> Array:
        grid = self.scan.grid
        kspace = self._zero_filled(pattern, samples)
        rows, columns = kspace.shape[1:]
        in_view = central_indices(grid.image_columns, columns)
        maps = None
        if self._maps is not None:
            maps = np.zeros(kspace.shape, np.complex64)
            maps[..., in_view] = self._maps[index]
        function: Any = self._command or self.method.function
        image = self._checked(function(kspace, maps), (rows, columns))
        return image[np.ix_(central_indices(grid.image_rows, rows), in_view)]

    def _zero_filled(self, pattern: Pattern, samples: Array) -> Array:
        """Readout oversampling stays only where removing it would fill the gaps in the lines."""
        grid = self.scan.grid
        if pattern.mask is None:
            lines = without_oversampling(samples, grid)
        else:
            lines = np.zeros((*samples.shape[:-1], grid.columns), np.complex64)
            lines[..., grid.sample_indices] = samples * pattern.mask
        kspace = np.zeros((len(samples), grid.rows, lines.shape[-1]), np.complex64)
        kspace[:, pattern.indices] = lines
        return kspace

    def _checked(self, returned: Any, shape: tuple[int, int]) -> Array:
        try:
            image = np.asarray(returned)
        except (TypeError, RuntimeError, ValueError) as error:
            raise InputError(f"{self._label} must return a NumPy array: {error}") from error
        if image.dtype.kind not in "iufc":
            raise InputError(
                f"{self._label} returned {type(returned).__name__}. Return the image as an array."
            )
        sizes = image.squeeze().shape
        if sizes != shape:
            order, axes = (-1, "readout, phase") if self._command else (1, "y, x")
            raise InputError(
                f"{self._label} gave an image of shape {sizes[::order]}, where ({axes}) = "
                f"{shape[::order]} is needed. Combine the coils, and change the grid with `after`."
            )
        if not np.isfinite(image).all():
            raise InputError(
                f"{self._label} gave NaN or infinite values. It must cope with sensitivities that "
                "are zero outside the object."
            )
        return image.reshape(shape).astype(np.complex64)

    def try_out(self) -> None:
        """Run it twice on one slice, so that what is wrong with it shows before the long work."""
        scan = self.scan
        index, pattern = scan.slices // 2, scan.patterns[scan.typical_frame]
        samples = scan.frame(scan.typical_frame)[index]
        first = self._slice_image(pattern, index, samples).astype(complex)
        second = self._slice_image(pattern, index, samples)
        size = np.linalg.norm(first)
        if not size:
            raise InputError(f"{self._label} gave an image of zeros. Check its settings.")
        change = np.linalg.norm(second - first) / size
        if change > _REPEATABLE:
            raise InputError(
                f"{self._label} gave two images for the same data, which differ by {change:.2%}. "
                "Fix its random seed, switch off dropout, and keep no state between calls."
            )
        if len(scan.available_calibration_lines) >= FEWEST_CALIBRATION_LINES:
            coarse = np.linalg.norm(low_resolution(scan, index, REGION).astype(complex), axis=0)
            in_view = central_indices(scan.grid.image_rows, scan.grid.rows)
            if fault := _misplacement(np.abs(first), coarse[in_view]):
                self.warn(
                    f"The black box's image looks {fault} against the calibration's, which would "
                    "put every map in the wrong place. Check its axes and its Fourier transform."
                )


def _misplacement(image: Array, coarse: Array) -> str | None:
    """The turn or shift of the image that at least halves its mismatch with the coarse one."""

    def mismatch(candidate: Array) -> float:
        if candidate.shape != coarse.shape or not (candidate.std() and coarse.std()):
            return np.inf
        return float(1 - np.corrcoef(candidate.ravel(), coarse.ravel())[0, 1])

    mismatches = {name: mismatch(change(image)) for name, change in _MISPLACEMENTS.items()}
    best = min(mismatches, key=mismatches.__getitem__)
    return best if mismatches[best] < mismatch(image) / 2 else None
