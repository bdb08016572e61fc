"""Libraries that are imported at their first use. They take half a second, and many commands
never need them, or can load them while they read."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np


class _Library:
    def __init__(self, name: str) -> None:
        self._library = name

    def __getattr__(self, name: str) -> Any:
        return getattr(import_module(self._library), name)


if TYPE_CHECKING:
    import pywt
    import xarray as xr
    from scipy import fft, ndimage, special
else:
    pywt, xr = _Library("pywt"), _Library("xarray")
    fft, ndimage, special = (_Library(f"scipy.{each}") for each in ("fft", "ndimage", "special"))

__all__ = ["fft", "is_labelled", "ndimage", "pywt", "special", "xr"]


def is_labelled(values: object) -> TypeGuard["xr.DataArray"]:
    """Whether it is a DataArray, which nothing can be before xarray is imported."""
    may_be = not isinstance(values, np.ndarray) and "xarray" in sys.modules
    return may_be and isinstance(values, xr.DataArray)
