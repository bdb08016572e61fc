"""The simulator's settings in any form that their flags take, brought to one form."""

import math
import re
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

from ammust import InputError


def number(value: Any, name: str) -> float:
    if isinstance(value, str):
        try:
            return float(value.replace("−", "-"))
        except ValueError:
            pass
    elif isinstance(value, Real) and not isinstance(value, bool):
        return float(value)
    raise InputError(f"`{name}` takes a number, not {value!r}.")


def whole_number(value: Any, name: str) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool):
        return int(value)
    given = number(value, name)
    if not math.isfinite(given) or given != round(given):
        raise InputError(f"`{name}` takes a whole number, not {value!r}.")
    return int(given)


def switch(value: Any, name: str) -> bool:
    if isinstance(value, int | np.bool_) and value in (0, 1):
        return bool(value)
    raise InputError(f"`{name}` is True or False, not {value!r}.")


def text(value: Any, name: str) -> str:
    if not isinstance(value, str):
        raise InputError(f"`{name}` takes a name, not {value!r}.")
    return value


def whole_numbers(value: Any, name: str, counts: tuple[int, ...]) -> tuple[int, ...]:
    """From a number, a sequence, or text such as "64,48" or "64x48"."""
    if isinstance(value, str):
        parts = re.sub(r"[][(),xX×]", " ", value).split()
    else:
        parts = list(value) if isinstance(value, Iterable) else [value]
    try:
        if len(parts) in counts:
            return tuple(whole_number(each, name) for each in parts)
    except InputError:
        pass
    wanted = " or ".join(map(str, counts))
    raise InputError(f"`{name}` takes {wanted} whole numbers separated by commas, not {value!r}.")


def matrix_size(value: Any, name: str) -> tuple[int, int]:
    sizes = whole_numbers(value, name, (1, 2))
    return sizes[0], sizes[-1]


def voxels(value: Any, name: str) -> tuple[tuple[int, ...], ...]:
    """From one voxel or several."""
    if value is None:
        return ()
    if isinstance(value, str):
        parts = value.split(";")
    else:
        parts = list(value) if isinstance(value, Iterable) else [value]
    if parts and all(isinstance(each, Real) for each in parts):
        return (whole_numbers(parts, name, (3,)),)
    return tuple(whole_numbers(each, name, (3,)) for each in parts)
