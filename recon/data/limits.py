"""Size limits, checked before anything of that size is allocated."""

from ammust import TooLargeError
from ammust.errors import describe_bytes

MAX_MATRIX = 4096
MAX_COILS = 256
MAX_SLICES = 1024
# A frame of 96 × 96 × 60 with 32 coils takes 0.14 GB.
MAX_FRAME_BYTES = 8e9
# For the formats that cannot be read in parts.
MAX_LOADED_BYTES = 16e9


def check_size(name: str, rows: int, columns: int, coils: int, slices: int) -> None:
    size = 8.0 * rows * columns * coils * slices
    too_many = max(rows, columns) > MAX_MATRIX or coils > MAX_COILS or slices > MAX_SLICES
    if too_many or size > MAX_FRAME_BYTES:
        raise TooLargeError(
            f"{name} describes {slices} slices of {columns} × {rows} with {coils} coils "
            f"({describe_bytes(size)} a frame). The limit is a matrix of {MAX_MATRIX}, {MAX_COILS} "
            f"coils, {MAX_SLICES} slices and {describe_bytes(MAX_FRAME_BYTES)} a frame. "
            "Check the header, or `axes`."
        )


def check_loadable(name: str, size: float) -> None:
    if size > MAX_LOADED_BYTES:
        raise TooLargeError(
            f"{name} holds an array of {describe_bytes(size)} that must be loaded whole; the limit "
            f"is {describe_bytes(MAX_LOADED_BYTES)}. Save it as .npy, which is read in parts."
        )
