"""A Scan from a bare array, whose zeros tell what was sampled."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from ammust.operators.fourier import centred_fft
from recon.data.acquisition import Multiband, Timing
from recon.data.limits import check_size
from recon.data.sampling import Grid, Pattern
from recon.data.scan import Scan
from recon.files.array_files import StoredArray
from recon.readers.arrays.bare_epi import Variables, is_echo_train, with_echo_train
from recon.readers.assembly.caipi import stated_shift
from recon.readers.assembly.frames import with_frames, with_mask
from recon.readers.assembly.header import Bands
from recon.readers.assembly.selection import check_echo
from recon.readers.assembly.soundness import check_samples
from recon.readers.axes import NamedArray
from recon.readers.layout import Layout

_BLOCK_SAMPLES = 4_000_000


def scan_from_array(
    name: str,
    stored: StoredArray,
    axes: str | Sequence[str] | None,
    domain: str | None,
    layout: Layout,
    variables: Variables | None = None,
    image: tuple[int, int] | None = None,
) -> Scan:
    """`variables` are the file's other arrays, and `image` the rows and columns to keep."""
    layout.refuse(["measurement", "as_frames", "line_order"], f"{name} has axes, not counters.")
    check_echo(name, 1, layout.echo)
    if domain not in (None, "kspace", "image"):
        raise InputError(f"`domain` is kspace or image, not {domain!r}.")
    array = NamedArray(name, stored, axes, "`axes`")
    frames, excitations, coils, rows, columns = array.sizes.values()
    slices = excitations * (layout.multiband or 1)
    check_size(name, rows, columns, coils, slices)
    is_epi = is_echo_train(array, variables or {}, layout)

    def raw(start: int, stop: int) -> Array:
        values = array.frames(start, stop)
        if domain != "image" and not np.iscomplexobj(values):
            raise InputError(
                f"{name} holds real numbers, but k-space is complex. Combine the real and "
                "imaginary parts, or add `domain=image` if these are coil images."
            )
        with np.errstate(over="ignore", invalid="ignore"):
            return values.astype(np.complex64, copy=False)

    lines, samples = _occupied(
        name, raw, frames, max(1, _BLOCK_SAMPLES * frames // math.prod(stored.shape))
    )
    if domain == "image":
        lines, samples = np.ones_like(lines), np.ones_like(samples)
    held = np.arange(columns) if is_epi else np.flatnonzero(samples)
    grid = Grid(
        rows, columns, *(image or (rows, columns)), int(held[0]), int(held[-1] - held[0] + 1)
    )

    def load(chosen: Sequence[int], wanted: Array) -> Array:
        runs = np.split(np.asarray(chosen), np.flatnonzero(np.diff(chosen) != 1) + 1)
        blocks = [raw(run[0], run[-1] + 1) for run in runs]
        values = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
        if domain == "image":
            values = centred_fft(values, (-2, -1))
        return values[..., held[0] : held[-1] + 1].take(wanted, -2)

    warnings = [] if domain == "image" else check_kspace(name, raw(0, 1)[0], samples, domain)
    scan = Scan(
        name, stored.format, grid, coils, slices, (Pattern((0, 1)),), load,
        timing=Timing(layout.echo_time), axes=array.axes, warnings=tuple(warnings),
    )  # fmt: skip
    scan = _with_bands(scan, layout)
    if is_epi:
        scan = with_frames(scan, lines, is_reversed=np.zeros_like(lines))
        return with_echo_train(scan, array, variables or {}, layout)
    mask = raw(0, 1)[0].any(axis=(0, 1))[:, grid.sample_indices]
    # Zeros in the corners alone come from an elliptical filter, and are left as zero filling.
    middle = mask[mask.any(axis=1)][:, grid.samples // 4 : grid.samples - grid.samples // 4]
    if domain != "image" and middle.size and middle.mean() < 0.75:
        return with_mask(scan.changed(patterns=scan.patterns * frames), mask)
    return with_frames(scan, lines)


def _with_bands(scan: Scan, layout: Layout) -> Scan:
    if (layout.multiband or 1) == 1:
        layout.refuse(["caipi_shift"], f"{scan.name} is not multiband, unless `multiband` says so.")
        return scan
    shift = stated_shift(scan, Bands(), layout)
    return scan.changed(
        multiband=Multiband.evenly_spaced(scan.slices, layout.multiband or 1, shift)
    )


def _occupied(
    name: str, raw: Callable[[int, int], Array], frames: int, step: int
) -> tuple[Array, Array]:
    """Which lines of each frame and slice, and which readout samples, are not zero."""
    lines, samples = [], []
    for start in range(0, frames, step):
        values = raw(start, start + step)
        check_samples(name, values, lambda at, first=start: f"frame {first + at[0]}")  # type: ignore[misc]
        occupied = np.asarray(values.any(axis=2))
        lines.append(occupied.any(axis=-1))
        samples.append(occupied.any(axis=(0, 1, 2)))
    if not np.any(samples):
        raise InputError(f"{name} holds only zeros. Check the file, or `variable`.")
    return np.concatenate(lines), np.any(samples, axis=0)


def _concentration(power: Array) -> float:
    """The share of the energy in the strongest hundredth of the samples."""
    ordered = np.sort(power.ravel())[::-1]
    return float(ordered[: max(1, len(ordered) // 100)].sum() / ordered.sum())


def check_kspace(name: str, frame: Array, samples: Array, domain: str | None) -> list[str]:
    """Refuse what is plainly not Cartesian k-space, and warn of what may not be."""
    data = frame[int(np.argmax(np.abs(frame).max(axis=(1, 2, 3))))].astype(complex)
    power = (np.abs(data) ** 2).sum(axis=0)
    if not power.any():
        return []
    lines = power.any(axis=1)
    if lines.all() and (np.diff(np.flatnonzero(samples)) > 1).sum() > 2:
        raise InputError(
            f"{name} is undersampled along x, the readout, and not along y. If that axis is the "
            "phase encoding, swap x and y in `axes`."
        )
    if domain is None:
        per_line, per_sample = power[lines].sum(axis=1), power[:, samples].sum(axis=0)
        if per_line.max() < 3 * np.median(per_line) and per_sample.max() > 30 * np.median(
            per_sample
        ):
            raise InputError(
                f"Every line of {name} passes through the centre of k-space, as in non-Cartesian "
                "(radial or spiral) data, which is not supported. If it is Cartesian, check `axes` "
                "and add `domain=kspace`, or for a raw file give `line_order`."
            )
        transformed = (np.abs(centred_fft(data, (-2, -1))) ** 2).sum(axis=0)
        if _concentration(transformed) > max(0.5, 2 * _concentration(power)):
            raise InputError(
                f"{name} looks like coil images, not k-space. "
                "Add `domain=image`, or `domain=kspace` if it is k-space."
            )
    peak = np.array(np.unravel_index(np.argmax(power), power.shape))
    if (np.abs(peak / power.shape - 0.5) > 0.2).any():
        return [
            f"K-space peaks at line {peak[0]}, sample {peak[1]} of {power.shape}, far from the "
            "centre. It is taken as centred: apply fftshift or zero fill it if it is not."
        ]
    return []
