"""The group level's time and memory, beside pandas reading one matrix of each subject.

    python -m benchmarks.group_level [--subjects 300] [--regions 1000]

The runs' results come from made-up time series. Four subjects are pooled, and the others are hard
links to their files, so that the folder takes little time and space. Times are CPU seconds.
"""

import argparse
import os
import resource
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from analysis.studies.bids_runs import Selection
from analysis.studies.inputs import fingerprints
from analysis.studies.overview import read_audited
from analysis.studies.record import finished_record, write_record
from analysis.studies.subjects import pool_subjects
from benchmarks.scale import PROGRAM
from tests.analysis.studies.made_up import MadeUp

DISTINCT = 4
FRAMES = 300
MOST_RATIO = 3
MOST_GB = 2


def label(number: int) -> str:
    return f"sub-x{number:04}"


def make_dataset(root: Path, subjects: int) -> None:
    for number in range(subjects):
        (folder := root / label(number) / "func").mkdir(parents=True, exist_ok=True)
        (folder / f"{label(number)}_task-rest_bold.nii").touch()
    (root / "dataset_description.json").write_text("{}")
    rows = "".join(f"{label(number)}\t{'AB'[number % 2]}\n" for number in range(subjects))
    (root / "participants.tsv").write_text(f"participant_id\tsite\n{rows}")


def make_results(root: Path, output: Path, regions: int) -> None:
    rng = np.random.default_rng(0)
    loadings = rng.normal(0, 0.4, (regions, 7))
    (atlas := root / "atlas.nii").touch()
    audited = []
    for run in Selection(root).listing({"atlas": [str(atlas)]}).runs:
        aliases = rng.normal(0, 0.05, (regions, 5))
        noise = aliases @ rng.standard_normal((5, FRAMES)) + rng.standard_normal((regions, FRAMES))
        series = loadings @ rng.standard_normal((7, FRAMES)) + noise
        (folder := output / run.folder).mkdir(parents=True)
        MadeUp(series, aliases @ aliases.T + np.eye(regions)).write(folder, run.name)
        inputs = fingerprints(run.source, run.settings)
        write_record(folder, run.prefix, run.settings, inputs, {run.name: {}})
        audited += read_audited(run, folder, finished_record(folder, run.prefix))
    pool_subjects(output, audited, lambda line: None)


def copy_subjects(output: Path, subjects: int) -> None:
    for number in range(DISTINCT, subjects):
        old = label(number % DISTINCT)
        for path in filter(Path.is_file, (output / old).rglob("*")):
            copy = output / str(path.relative_to(output)).replace(old, label(number))
            copy.parent.mkdir(parents=True, exist_ok=True)
            if path.suffix == ".json":
                copy.write_text(path.read_text().replace(old, label(number)))
            elif not copy.exists():
                os.link(path, copy)


def pandas_seconds(output: Path, subjects: int) -> float:
    """From twenty subjects' observed matrices, each of which takes the same time."""
    paths = sorted(output.glob("sub-*/*_stat-observed_desc-pooled_relmat.tsv"))[:20]
    start = time.process_time()
    for path in paths:
        pd.read_csv(path, sep="\t", index_col=0)
    return (time.process_time() - start) * subjects / len(paths)


def group_level(*arguments: object) -> tuple[float, float]:
    """CPU seconds, and the peak GB of any call so far."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    done = subprocess.run([PROGRAM, "bids", *map(str, arguments)], capture_output=True, text=True)
    if done.returncode or "pooled" in done.stderr:
        raise SystemExit(done.stderr)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return seconds, after.ru_maxrss * 1024 / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=300)
    parser.add_argument("--regions", type=int, default=1000)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch, "dataset")
        output = Path(scratch, "results")
        make_dataset(root, DISTINCT)
        make_results(root, output, options.regions)
        print("subjects  --group-by  pandas s  group level s  ratio    GB")
        sizes = [options.subjects // 10, options.subjects, options.subjects]
        for subjects, more in zip(sizes, [(), (), ("--group-by", "site")], strict=True):
            make_dataset(root, subjects)
            copy_subjects(output, subjects)
            peer = pandas_seconds(output, subjects)
            seconds, memory = group_level(root, output, "group", *more)
            print(
                f"{subjects:8}  {'yes' if more else 'no':>10}  {peer:8.1f}  {seconds:13.1f}  "
                f"{seconds / peer:5.2f}  {memory:4.2f}"
            )
    print(f"The targets for 300 subjects and 1,000 regions: {MOST_RATIO} and {MOST_GB} GB.")


if __name__ == "__main__":
    main()
