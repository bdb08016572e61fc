"""Requests for entries of a large matrix over an array's elements.

A request has one list of index pairs per axis. Its answer is an array over all combinations of
those pairs.
"""

from collections.abc import Callable, Iterator, Sequence
from math import prod
from typing import TypeVar

import numpy as np

from ammust.arrays import Array
from ammust.space import Space
from ammust.threads import parallel_map

Pairs = tuple[Array, Array]
Item = TypeVar("Item")
_WORKING_ENTRIES = 1_000_000


def fitting(width: int) -> int:
    """How many items of `width` entries one step may hold at a time. At least one."""
    return max(1, _WORKING_ENTRIES // max(width, 1))


def counts(pairs: Sequence[Pairs]) -> list[int]:
    return [len(first) for first, _ in pairs]


def replaced(items: Sequence[Item], position: int, item: Item) -> list[Item]:
    return [*items[:position], item, *items[position + 1 :]]


def without(items: Sequence[Item], position: int) -> list[Item]:
    return [*items[:position], *items[position + 1 :]]


def diagonal_pairs(space: Space) -> list[Pairs]:
    return [(np.arange(size), np.arange(size)) for size in space.shape]


def flat_pairs(space: Space, pairs: Sequence[Pairs]) -> tuple[Array, Array]:
    first, second = (
        np.ravel_multi_index(np.ix_(*side), space.shape) for side in zip(*pairs, strict=True)
    )
    return np.asarray(first), np.asarray(second)


def in_pieces(
    compute: Callable[[Sequence[Pairs]], list[Array]],
    pairs: Sequence[Pairs],
    axes: Sequence[int],
    width: int,
) -> list[Array]:
    """Split a request along `axes`, in that order, until its working memory is bounded.

    Each combination of the pairs along those axes takes `width` entries.
    """
    sizes = {axis: len(pairs[axis][0]) for axis in axes}
    count = -(-prod(sizes.values()) // fitting(width))
    if count <= 1:
        return compute(pairs)
    axis = next(axis for axis in axes if sizes[axis] > 1)
    results: list[Array] = []

    def fill(chosen: Array) -> None:
        request = replaced(pairs, axis, (pairs[axis][0][chosen], pairs[axis][1][chosen]))
        parts = in_pieces(compute, request, axes, width)
        if not results:
            results.extend(np.empty(counts(pairs), each.dtype) for each in parts)
        for result, part in zip(results, parts, strict=True):
            result[(slice(None),) * axis + (slice(chosen[0], chosen[-1] + 1),)] = part

    first, *others = np.array_split(np.arange(sizes[axis]), min(sizes[axis], count))
    fill(first)
    parallel_map(fill, others)
    return results


def one_by_one(
    compute: Callable[[Sequence[Pairs]], Sequence[Array]], pairs: Sequence[Pairs]
) -> Iterator[Sequence[Array]]:
    """The answer for each pair of the first axis, computed a few at a time."""
    first, second = pairs[0]
    step = fitting(prod(counts(pairs)[1:]))
    for start in range(0, len(first), step):
        some = first[start : start + step], second[start : start + step]
        yield from zip(*compute(replaced(pairs, 0, some)), strict=True)
