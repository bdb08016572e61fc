"""Threads for work that releases the interpreter lock."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")
_PREFIX = "ammust-worker"


def thread_count() -> int:
    """The cores this process may use, or OMP_NUM_THREADS where that is set."""
    if threading.current_thread().name.startswith(_PREFIX):
        return 1
    asked = os.environ.get("OMP_NUM_THREADS", "")
    if asked.isdecimal() and int(asked) > 0:
        return int(asked)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def parallel_map(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    workers = min(thread_count(), len(items))
    if workers <= 1:
        return [function(item) for item in items]
    with one_blas_thread(), ThreadPoolExecutor(workers, thread_name_prefix=_PREFIX) as pool:
        return list(pool.map(function, items))


def side_by_side(*tasks: Callable[[], Any]) -> list[Any]:
    """Unlike `parallel_map`, this leaves each task free to use threads of its own."""
    if thread_count() == 1:
        return [task() for task in tasks]
    with one_blas_thread(), ThreadPoolExecutor(len(tasks)) as pool:
        others = [pool.submit(task) for task in tasks[1:]]
        return [tasks[0](), *(each.result() for each in others)]


@contextmanager
def spare_thread() -> Iterator[Callable[[Callable[[], object]], object]]:
    """Gives a function that takes tasks which only fill caches, to run beside the block.

    A task may be left undone, and its error is dropped: whoever needs its result computes it.
    """
    if thread_count() == 1:
        yield lambda task: None
        return
    with one_blas_thread():
        pool = ThreadPoolExecutor(1)
        try:
            yield pool.submit
        finally:
            pool.shutdown(cancel_futures=True)


def read_ahead(items: Iterator[Item]) -> Iterator[Item]:
    """The same items, each made while the caller uses the one before. None ends them."""
    if thread_count() == 1:
        yield from items
        return
    with ThreadPoolExecutor(1) as pool:
        pending = pool.submit(next, items, None)
        while (item := pending.result()) is not None:
            pending = pool.submit(next, items, None)
            yield item


def one_blas_thread() -> AbstractContextManager[Any]:
    """BLAS threads inside ours would fight for the same cores, and between ours they spin."""
    if thread_count() == 1:
        return nullcontext()
    return _libraries().limit(limits=1, user_api="blas")


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()
