"""Each row of the manual's speed table, beside its peer in the same run.

Both sides get the same data and cores, and run in turn; the times are medians. A first run of
each is not counted. The exit status is 1 if a time misses its target.
"""

import argparse
import resource
import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module

import start_up

from ammust.threads import thread_count

FEWEST_ROUNDS, MOST_ROUNDS, SECONDS_PER_ROW = 3, 21, 12
# Lets one side's idle threads stop spinning before the other side starts.
PAUSE = 0.1


@dataclass(frozen=True)
class Row:
    """`source` is module.function. The target is to be `faster`, or to take `at_most` as long."""

    source: str
    work: str
    peer: str
    faster: float | None = None
    at_most: float | None = None


ROWS = {
    "sense": Row("method_rows.sense", "SENSE, 490 frames", "SciPy's FFT", at_most=1.3),
    "sense-ducc": Row("method_rows.sense_beside_ducc", "The same", "ducc0's FFT", at_most=1.3),
    "command": Row(
        "recon_row.whole_command", "`ammust recon`, 3,000 frames", "bare script", at_most=1.2
    ),
    "maps": Row("audit_rows.exact_maps", "Exact smoothed maps", "replicas to 1%", faster=100),
    "seed": Row("audit_rows.further_seed", "A further seed map", "10 frames", at_most=1),
    "nlinv": Row("method_rows.nlinv", "NLINV", "`bart nlinv`", faster=3),
    "nlinv-wide": Row(
        "method_rows.nlinv_with_wider_coils", "With `coil_bandwidth=4`", "`bart nlinv`", faster=3
    ),
    "sparse": Row("method_rows.sparse", "Wavelet recovery", "`bart pics -l1`", faster=2),
    "espirit": Row("method_rows.espirit", "ESPIRiT", "`bart ecalib -m1`", faster=1.5),
    "grappa": Row("method_rows.grappa", "GRAPPA, 100 frames", "pygrappa", faster=10),
    "ml-sense": Row("method_rows.ml_sense", "ML-SENSE I, 490 frames", "our SENSE", at_most=3),
}


def cpu_clock() -> float:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def medians(works: list[Callable[[], object]], clock: Callable[[], float]) -> list[float]:
    def timed(work: Callable[[], object]) -> float:
        time.sleep(PAUSE)
        start = clock()
        work()
        return clock() - start

    first = sum(map(timed, works))
    rounds = min(max(int(SECONDS_PER_ROW / first), FEWEST_ROUNDS), MOST_ROUNDS)
    times = [[timed(work) for work in works] for _ in range(rounds)]
    return [statistics.median(each) for each in zip(*times, strict=True)]


def as_text(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def measure(row: Row, clock: Callable[[], float]) -> bool:
    """Prints the row, and returns whether its time meets the target."""
    module, function = row.source.split(".")
    ours, peer, error, *overhead = getattr(import_module(module), function)()
    own, theirs, *apart = medians([ours, peer, *overhead], clock)
    theirs -= sum(apart)
    if row.faster:
        holds, ratio, target = theirs >= row.faster * own, theirs / own, f"≥ {row.faster:g}"
    else:
        holds, ratio, target = own <= row.at_most * theirs, own / theirs, f"≤ {row.at_most:g}"
    cells = [
        row.work,
        as_text(own),
        f"{row.peer}: {as_text(theirs)}" + "".join(f" (+ {as_text(each)})" for each in apart),
        f"{ratio:.{2 if ratio < 10 else 0}f} × {'faster' if row.faster else 'the time'}",
        target + ("" if holds else ", missed"),
        error(),
    ]
    print(f"| {' | '.join(cells)} |", flush=True)
    return holds


def main() -> int:
    names = [*ROWS, "start-up"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(names)}")
    parser.add_argument(
        "--cpu-time", action="store_true", help="count CPU time, for tuning on a busy machine"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.rows) - set(names):
        parser.error(f"There is no row {min(unknown)}. Choose from {', '.join(names)}.")
    chosen, held = arguments.rows or names, []
    print(f"{'CPU' if arguments.cpu_time else 'Wall'} times. Threads: {thread_count()}.")
    if rows := [ROWS[name] for name in chosen if name in ROWS]:
        print("BART's time to start and to pass its files is in brackets, and not in the ratio.\n")
        print("| Work | Ours | Peer | Ratio | Target | Error |\n|---|---|---|---|---|---|")
        held = [
            measure(row, cpu_clock if arguments.cpu_time else time.perf_counter) for row in rows
        ]
    if "start-up" in chosen:
        print(f"\n{start_up.table(arguments.cpu_time)}")
    return int(not all(held))


if __name__ == "__main__":
    sys.exit(main())
