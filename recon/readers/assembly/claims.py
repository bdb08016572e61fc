"""A header's matrix, centre and trajectory, set against what the lines show."""

from dataclasses import replace

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from recon.readers.assembly.echo_peak import EchoPeak, echo_peak, first_image, is_far
from recon.readers.assembly.header import Encoding
from recon.readers.assembly.lines import NOISE, REVERSED, LineFile
from recon.readers.assembly.placement import encoding_of, kept_samples

# The share of a step by which a stored trajectory may miss the grid.
_ON_GRID = 0.05


def _restate(file: LineFile, numbers: Array, encoding: Encoding) -> None:
    encodings = list(file.header.encodings)
    encodings[file.shared(numbers, "encoding")] = encoding
    file.header = replace(file.header, encodings=tuple(encodings))


def check_trajectory(file: LineFile, imaging: Array) -> None:
    encoding, numbers = encoding_of(file, imaging), first_image(file, imaging)
    if encoding.trajectory not in ("other", "cartesian"):
        return
    if (places := file.trajectory(numbers)) is not None and places.any():
        is_cartesian = _follows_the_grid(file, numbers, places.astype(float))
    else:
        is_cartesian = encoding.trajectory == "cartesian" or echo_peak(file, imaging) is not None
    if is_cartesian and encoding.trajectory == "other":
        file.assumptions.append('The header calls the trajectory "other", but it lies on the grid.')
    _restate(file, imaging, replace(encoding, trajectory="cartesian" if is_cartesian else "other"))


def _follows_the_grid(file: LineFile, numbers: Array, places: Array) -> bool:
    """Whether each line is evenly sampled along x, at a y that rises with its counter."""
    table, (x, y) = file.table, np.moveaxis(places[..., :2], -1, 0)
    counters = table["line"][numbers].astype(int)
    if not np.isfinite(places).all() or not np.ptp(counters) or x.shape[1] < 2:
        return False
    backwards = x[:, -1] < x[:, 0]
    along = np.where(backwards[:, None], x[:, ::-1], x)
    step = (along[0, -1] - along[0, 0]) / (x.shape[1] - 1)
    slope, start = np.polyfit(counters, y.mean(axis=1), 1)
    # The two polarities may lie a sample apart, which is measured with the ghost.
    even = np.abs(along - along[:, :1] - step * np.arange(x.shape[1])).max() < _ON_GRID * step
    level = np.abs(y - start - slope * counters[:, None]).max() < _ON_GRID * slope
    if not (even and level and np.ptp(along[:, 0]) < 1.1 * step):
        return False
    if backwards.any() and not file.having(REVERSED).any():
        table["role"][np.isin(table["line"], counters[backwards]) & ~file.having(NOISE)] |= REVERSED
    return True


def check_matrix(file: LineFile, imaging: Array) -> None:
    """Sequences round their lines up to whole shots or steps."""
    encoding = encoding_of(file, imaging)
    span, stated = int(np.ptp(file.table["line"][imaging])) + 1, encoding.y.grid
    if stated < span <= stated + max(8, stated // 8):
        _restate(file, imaging, replace(encoding, y=replace(encoding.y, encoded=span)))
        file.assumptions.append(
            f"The lines span {span} rows, and the header's matrix {stated}. All are used, in the "
            "header's field of view."
        )


def check_centre(file: LineFile, imaging: Array) -> EchoPeak | None:
    if (peak := echo_peak(file, imaging)) is None:
        return None
    encoding, table = encoding_of(file, imaging), file.table
    own = int(table["centre_line"][imaging[0]])
    stated, rows = encoding.centre_line or own or encoding.y.encoded // 2, encoding.y.encoded
    centre = stated
    if own and abs(own - peak.line) < abs(stated - peak.line) - peak.step:
        centre = own
    if is_far(centre, peak.line, rows, peak.step):
        centre = peak.line
    if centre != stated:
        if not centre:
            raise InputError(
                f"The echo of {file.path.name} peaks in its first line, so its lines are not "
                "counted by their place in k-space. Export it again with its counters."
            )
        _restate(file, imaging, replace(encoding, centre_line=centre))
        file.assumptions.append(
            f"The header puts the centre of k-space at line {stated}, but the echo peaks at line "
            f"{peak.line}. Line {centre} is taken as the centre."
        )
    samples, claimed = kept_samples(file, imaging)
    claimed = samples // 2 if claimed is None else claimed
    if samples < encoding.x.grid and is_far(claimed, peak.sample, samples):
        alike = table["samples"] == table["samples"][imaging[0]]
        place = np.where(file.having(REVERSED), samples - 1 - peak.sample, peak.sample)
        table["centre_sample"][alike] = (place + table["discard_pre"])[alike]
        file.assumptions.append(
            f"The lines put the centre of k-space at sample {claimed}, but the echo peaks at "
            f"sample {peak.sample}, which is taken as the centre."
        )
    return peak


def warn_if_off_centre(
    file: LineFile, row: int, rows: int, column: int, columns: int, step: int
) -> None:
    """The echo's place on the grid, which may have no room to centre it."""
    for what, at, size, spacing in ("row", row, rows, step), ("column", column, columns, 1):
        if is_far(size // 2, at, 2 * size, spacing):
            file.warnings.append(
                f"The echo peaks in {what} {at} of {size}, far from the centre of k-space, and the "
                "header's matrix has no room to move it. Correct the matrix, and look at the image."
            )
