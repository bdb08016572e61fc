"""Each run is audited in a process of its own, started from here or by a Dask worker.

So a run that crashes or exhausts the memory takes nothing else with it.
"""

import json
import os
import signal
import subprocess
import sys
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from importlib.util import find_spec
from typing import IO, Any

from ammust import InputError
from ammust.threads import thread_count

REFUSAL = "Refused: "
_BYTES_PER_WORKER = 4e9
_KILLED = 9


@dataclass(frozen=True)
class Task:
    """`title` heads the run's report, and `way_back` leads from there to the study's."""

    source: str
    folder: str
    settings: dict[str, Any]
    ammust_version: str
    overwrite: bool
    prefix: str
    title: str
    way_back: str


# Each task as it ends, with the reason if it failed.
Outcomes = Generator[tuple[Task, str | None], None, None]


def check_workers(workers: int | None, cores: int | None, scheduler: str | None) -> None:
    for name, count in ("workers", workers), ("n_cpus", cores):
        if count is not None and count < 1:
            raise InputError(f"`{name}` must be at least 1, not {count}.")
        if scheduler and count:
            raise InputError(f"With `scheduler`, the cluster sets the workers. Leave out `{name}`.")
    if workers and cores and workers > cores:
        raise InputError(
            f"{workers} workers need more than the {cores} of `n_cpus`. Lower `workers`, or leave "
            "it out."
        )
    if scheduler and not find_spec("distributed"):
        raise InputError("`scheduler` needs Dask. Install it: pip install 'ammust[cluster]'")


def on_processes(tasks: Sequence[Task], workers: int | None, cores: int | None) -> Outcomes:
    cores = cores or thread_count()
    workers = min(workers or _usual_workers(cores), len(tasks))
    threads = max(1, cores // workers)
    pool = ThreadPoolExecutor(workers)
    with _lifeline() as (read_end, write_end):
        try:
            futures = {pool.submit(_in_child, task, read_end, threads): task for task in tasks}
            for future in as_completed(futures):
                yield futures[future], future.result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            write_end.close()
            pool.shutdown()


def on_cluster(tasks: Sequence[Task], address: str) -> Outcomes:
    import distributed

    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Start one with `dask scheduler`, "
            "and give the address that it prints."
        ) from error
    with client:
        futures = {client.submit(_on_worker, task, pure=False): task for task in tasks}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                reason = future.result()
            except distributed.KilledWorker:
                reason = "Several workers died during this run. Give them more memory or time."
            except (Exception, CancelledError) as error:
                reason = f"The cluster failed ({type(error).__name__}: {error}). See its log."
            yield futures[future], reason


def _usual_workers(cores: int) -> int:
    with suppress(ValueError, OSError, AttributeError):
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        return max(1, min(cores, int(memory / _BYTES_PER_WORKER)))
    return cores


@contextmanager
def _lifeline() -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """A pipe that children read. It closes when this process ends, even by SIGKILL."""
    reading, writing = os.pipe()
    with open(reading, "rb") as read_end, open(writing, "wb") as write_end:  # noqa: PTH123
        yield read_end, write_end


def _on_worker(task: Task) -> str | None:
    with _lifeline() as (read_end, _):
        return _in_child(task, read_end, thread_count())


def _in_child(task: Task, lifeline: IO[bytes], threads: int) -> str | None:
    limits = {"OMP": threads, "NUMBA": threads, "OPENBLAS": 1}
    try:
        ended = subprocess.run(
            # With -P, a user's own recon.py in the working directory is not imported.
            [sys.executable, "-P", "-m", "analysis.studies.child", json.dumps(asdict(task))],
            stdin=lifeline,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=os.environ | {f"{name}_NUM_THREADS": str(count) for name, count in limits.items()},
        )
    except OSError as error:
        return f"Its process could not start ({error}). Use fewer workers."
    if not (status := ended.returncode):
        return None
    lines = ended.stdout.decode(errors="replace").strip().splitlines() or ["no message"]
    if refusals := [line for line in lines if line.startswith(REFUSAL)]:
        return json.loads(refusals[-1].removeprefix(REFUSAL))
    # Only POSIX reports a signal, as a negative status or as 128 more from our own handler.
    number = -status if status < 0 else status - 128
    if os.name == "posix" and number in signal.valid_signals():
        hint = "If memory ran out, use fewer workers." if number == _KILLED else "Try again."
        return f"Its process was ended by signal {number} ({signal.strsignal(number)}). {hint}"
    return (
        f"Its process crashed with status {status} ({lines[-1][:300]}). `ammust audit` on this "
        "file shows more."
    )
