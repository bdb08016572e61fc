"""The corrections fitted to one raw scan, and the scan that they make of it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from ammust import CoilCompression, Diagonal, InputError, Operator, Space
from ammust.arrays import Array
from ammust.threads import parallel_map, thread_count
from recon.chains import ChainBuilder
from recon.corrections.compression import Compression
from recon.corrections.drift import Drift, drift_warnings, measure_drift
from recon.corrections.finishing import Finishing
from recon.corrections.ghost import Ghost
from recon.corrections.lines import LineCorrection, is_epi, shots_of
from recon.corrections.reference import Reference
from recon.corrections.shots import ShotGains
from recon.data.sampling import Pattern
from recon.data.scan import Calibration, Scan

_RAW_BLOCK_BYTES = 32_000_000


class FittedCorrections:
    """In order: coil compression, the readout's matrices, drift; after the method, `finishing`."""

    def __init__(
        self,
        raw: Scan,
        finishing: Finishing,
        reference: Reference | None,
        compression: Compression | None,
        ghost: str,
        regrid: bool,
        drift: bool,
        shot_gains: bool,
    ) -> None:
        self.raw, self.finishing = raw, finishing
        self.reference, self.compression = reference, compression
        self.lines: LineCorrection | None = None
        if is_epi(raw):
            self.lines = LineCorrection(raw, ghost, regrid, self._uncompressed)
        elif ghost not in ("auto", "none"):
            raise InputError(
                f"{raw.name} has no reversed lines, and so no Nyquist ghost. Leave out `ghost`, "
                "or name the lines with `reversed_lines`."
            )
        self.drift = Drift(raw, self._before_drift) if drift else None
        has_shots = shot_gains and shots_of(raw).any() and len(raw.signal_frames) > 1
        self.shot_gains = ShotGains(raw, self._before_gains) if has_shots else None
        self._measured_drift = measure_drift(raw)
        self._operators: dict[Pattern, Operator | None] = {}
        # By their id: one method may hand its maps to another, which must not prepare them again.
        self.made_maps: WeakValueDictionary[int, Array] = WeakValueDictionary()

    @property
    def is_needed(self) -> bool:
        parts = (self.reference, self.lines, self.compression, self.drift, self.finishing.warnings)
        return any(parts) or self.finishing.is_needed

    @cached_property
    def scan(self) -> Scan:
        raw = self.raw
        every = (self.compression, self.lines, self.reference, self.finishing)
        parts = [each for each in every if each]
        assumptions = [text for each in parts for text in each.assumptions]
        if self.drift:
            assumptions.append(
                "Each slice and shot keeps the phase and frequency of its first frame."
            )
        if self.shot_gains:
            assumptions.append(
                "Changes of gain and phase from shot to shot were fitted and removed."
            )
        warnings = [] if self.drift else drift_warnings(self._measured_drift)
        forward = {each: replace(each, reversed_lines=()) for each in set(raw.patterns)}
        return raw.changed(
            grid=self.lines.grid if self.lines else raw.grid,
            coils=self.compression.matrices.shape[1] if self.compression else raw.coils,
            patterns=tuple(forward[each] for each in raw.patterns),
            load=self._load,
            calibration_lines=self.reference.lines if self.reference else raw.calibration_lines,
            load_calibration=self._uncompressed and self._calibration,
            preparation=self,
            assumptions=(*raw.assumptions, *assumptions),
            warnings=(
                *raw.warnings,
                *(text for each in parts for text in each.warnings),
                *warnings,
            ),
        )

    def operator(self, pattern: Pattern) -> Operator | None:
        """From raw samples to a frame. Where frames differ, it has the run's mean ghost and no
        drift: both are phases, which leave the noise all but unchanged."""
        if pattern not in self._operators:
            holds = [set(pattern.lines) <= set(each.lines) for each in self.raw.patterns]
            ghost = self.lines.ghost if self.lines else None
            chain = self._chain(int(np.argmax(holds)), pattern.indices, ghost)
            is_empty = not (self.lines or self.compression)
            if pattern.mask is not None and not is_empty:
                chain.add(Diagonal, pattern.mask)
            self._operators[pattern] = None if is_empty else chain.build()
        return self._operators[pattern]

    def _chain(self, frame: int, lines: Array, ghost: Ghost | None) -> ChainBuilder:
        raw = self.raw
        chain = ChainBuilder(
            Space(slice=raw.excitations, coil=raw.coils, ky=len(lines), kx=raw.grid.samples)
        )
        if self.compression:
            chain.add(CoilCompression, self.compression.matrices)
        if self.lines and ghost:
            chain.add(self.lines.operator, frame, lines, ghost)
        return chain

    def _corrected_lines(self, frames: Sequence[int], lines: Array) -> list[Array]:
        data = self.raw.load(frames, lines)
        if not (self.lines or self.compression):
            return list(data)
        ghosts = self.lines.ghosts(frames) if self.lines else [None] * len(frames)

        def correct(at: int) -> Array:
            # What is not finite stays so, and is reported with its frame by the scan.
            with np.errstate(invalid="ignore", over="ignore"):
                return self._chain(frames[at], lines, ghosts[at]).build().apply(data[at])

        return parallel_map(correct, range(len(frames)))

    def is_by_lines_alone(self, scan: Scan) -> bool:
        """Whether `readouts` describes every frame of a scan that was made of this one."""
        is_plain = self.lines is not None and not (self.drift or self.shot_gains)
        is_steady = len(set(scan.patterns)) == 1 and scan.patterns[0].mask is None
        return is_plain and is_steady and scan.load == self._load

    def readouts(self, frame: int, pattern: Pattern) -> tuple[Array, Array, Array]:
        """A frame's samples, the factors (slice, class, x) that remove its ghost, and the class
        of each line."""
        assert self.lines is not None
        [samples], [ghost] = self.raw.load([frame], pattern.indices), self.lines.ghosts([frame])
        if self.compression:
            with np.errstate(invalid="ignore", over="ignore"):
                samples = self._chain(frame, pattern.indices, None).build().apply(samples)
        classes = self.lines.classes(self.raw.patterns[frame], pattern.indices)
        return samples, ghost.removal(self.lines.grid.columns).astype(np.complex64), classes

    def _before_drift(self, frame: int) -> Array:
        return self._corrected_lines([frame], self.raw.patterns[frame].indices)[0]

    def _before_gains(self, frame: int) -> Array:
        whole = self._before_drift(frame)
        return self.drift.operator(frame, whole).apply(whole) if self.drift else whole

    def _load(self, frames: Sequence[int], lines: Array) -> Array:
        raw, scan = self.raw, self.scan
        shape = (len(frames), raw.excitations, scan.coils, len(lines), scan.grid.samples)
        result = np.zeros(shape, np.complex64)
        if self.drift or self.shot_gains:
            # A frame's phase comes from all its lines, whichever are asked for.
            for at, frame in enumerate(frames):
                whole, acquired = self._before_gains(frame), raw.patterns[frame].indices
                _, wanted, held = np.intersect1d(lines, acquired, return_indices=True)
                turned = self.shot_gains.corrected(frame, whole) if self.shot_gains else whole
                result[at][:, :, wanted] = turned[:, :, held]
            return result
        size = 8 * raw.frame_space(raw.patterns[0]).size
        step = max(_RAW_BLOCK_BYTES // size, min(thread_count(), 4))
        for start in range(0, len(frames), step):
            for at, each in enumerate(self._corrected_lines(frames[start : start + step], lines)):
                result[start + at] = each
        return result

    @property
    def _uncompressed(self) -> Callable[[], Calibration] | None:
        return self.reference.load if self.reference else self.raw.load_calibration

    def _calibration(self) -> Calibration:
        assert self._uncompressed is not None
        calibration = self._uncompressed()
        return replace(calibration, kspace=self.compressed(calibration.kspace))

    def compressed(self, values: Array) -> Array:
        """(slice, coil, y, x) of single slices, from the physical coils to the virtual ones."""
        if self.compression is None:
            return values
        excitations = np.arange(self.raw.slices)
        if self.raw.multiband:
            for index, group in enumerate(self.raw.multiband.groups):
                excitations[list(group)] = index
        space = Space(dict(zip(("slice", "coil", "y", "x"), values.shape, strict=True)))
        return CoilCompression(space, self.compression.matrices[excitations]).apply(values)

    @property
    def noise_mixing(self) -> Array | None:
        """M (slice, coil, raw coil), such that prepared samples have the mean of M Ψ Mᴴ."""
        if not (self.lines or self.compression):
            return None
        mixing = self.compression.matrices if self.compression else np.eye(self.raw.coils)[None]
        return mixing * np.sqrt(self.lines.noise_gain if self.lines else 1.0)

    def record(self) -> dict[str, Any]:
        """What was corrected, and the fitted values, as plain data."""
        record = (self.lines.record() if self.lines else {}) | self.finishing.record()
        record |= {"drift": self.drift is not None, **self._measured_drift}
        if self.shot_gains:
            record["shot_gains"] = True
        if self.compression:
            record["virtual_coils"] = self.scan.coils
            record["signal_kept"] = round(self.compression.signal_kept, 5)
        return record
