"""Operators and covariances as plain data, for storing them without pickles.

A record is the class's name and its constructor's arguments, which each built-in class keeps in
attributes of the same names. Arrays are kept apart, and referred to by their place in a list.
"""

import inspect
import pkgutil
import re
from collections.abc import Mapping, Sequence
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse

import ammust
from ammust.arrays import Array
from ammust.operator import Operator
from ammust.operators.matrix import Matrix
from ammust.operators.wrapped import FunctionPair
from ammust.space import Space


@cache
def _classes() -> dict[str, type]:
    """Every operator and covariance of this package, public or not."""
    names = (each.name for each in pkgutil.walk_packages(ammust.__path__, "ammust."))
    # Kernels would load Numba.
    modules = [import_module(name) for name in names if not re.search("kernels|compiling", name)]
    return {
        each.__name__: each
        for module in modules
        for each in vars(module).values()
        if isinstance(each, type) and issubclass(each, Operator | ammust.Covariance)
    }


def to_record(value: Any, arrays: list[Array]) -> Any:
    """A JSON value. A user's own operator is recorded as its sparse matrix, if it builds one."""
    if isinstance(value, Space):
        return {"space": list(value.items())}
    if isinstance(value, Mapping):
        return {"mapping": {key: to_record(item, arrays) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return [to_record(item, arrays) for item in value]
    if sparse.issparse(value):
        matrix = sparse.csr_array(value)
        parts = to_record([matrix.data, matrix.indices, matrix.indptr], arrays)
        return {"sparse": parts, "shape": [int(size) for size in matrix.shape]}
    if isinstance(value, np.ndarray):
        if not any(value is known for known in arrays):
            arrays.append(value)
        return {"array": [value is known for known in arrays].index(True)}
    if isinstance(value, Operator | ammust.Covariance):
        return _object_record(value, arrays)
    return value.item() if isinstance(value, np.generic) else value


def _object_record(value: Operator | ammust.Covariance, arrays: list[Array]) -> Any:
    if type(value) not in _classes().values() or isinstance(value, FunctionPair):
        if not isinstance(value, Operator) or value._is_opaque:
            raise NotImplementedError(f"{type(value).__name__} has no stored form.")
        value = Matrix(value.input_space, value.to_sparse(), value.output_space)
    arguments = {
        name: to_record(getattr(value, "input_space" if name == "space" else name), arrays)
        for name in inspect.signature(type(value)).parameters
    }
    return {"class": type(value).__name__, "arguments": arguments}


def from_record(record: Any, arrays: Sequence[Array], built: dict[str, Any] | None = None) -> Any:
    """An operator that is recorded twice is built once, and kept in `built`."""
    built = {} if built is None else built
    match record:
        case {"class": name, "arguments": arguments}:
            if (key := repr(record)) not in built:
                built[key] = _classes()[name](**from_record({"mapping": arguments}, arrays, built))
            return built[key]
        case {"space": sizes}:
            return Space(dict(sizes))
        case {"mapping": items}:
            return {key: from_record(item, arrays, built) for key, item in items.items()}
        case {"sparse": parts, "shape": shape}:
            matrix = sparse.csr_array(tuple(from_record(parts, arrays)), shape=tuple(shape))
            matrix.check_format(full_check=True)
            return matrix
        case {"array": index}:
            return arrays[index]
        case list():
            return [from_record(item, arrays, built) for item in record]
    return record
