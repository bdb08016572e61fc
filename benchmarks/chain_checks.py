"""The checks of transforms, motion and atlases: what they catch, and what they cost.

Usage: python -m benchmarks.chain_checks simulated [SUBJECTS]
       python -m benchmarks.chain_checks real FOLDER_OF_REAL_SERIES WORK_FOLDER [ANTSPYX_PYTHON]
"""

import json
import shutil
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest.mock import patch

import nibabel as nib
import numpy as np
from typer.testing import CliRunner

import analysis
import analysis.api.saving
import recon
from ammust import InputError
from analysis.cli import app
from analysis.preprocessing import checking, motion
from analysis.studies.simulated_bids import simulate_bids
from analysis.workflow import audit

CHECKS = (
    (checking, "_compared"),
    (motion, "check_motion"),
    (audit, "check_regions"),
    (analysis.api.saving, "outline_section"),
)


@contextmanager
def timed_checks():
    """Yields the CPU seconds of each check, and then of the whole."""
    seconds = Counter()

    def timed(name, function):
        def run(*arguments):
            start = time.process_time()
            result = function(*arguments)
            seconds[name] += time.process_time() - start
            return result

        return run

    with ExitStack() as stack:
        for module, name in CHECKS:
            stack.enter_context(patch.object(module, name, timed(name, getattr(module, name))))
        start = time.process_time()
        yield seconds
        seconds["whole"] = time.process_time() - start


def print_cost(seconds):
    whole = seconds.pop("whole")
    parts = ", ".join(f"{name} {each:.2f} s" for name, each in seconds.items())
    added = seconds.total() / (whole - seconds.total())
    print(f"The checks add {added:.1%} to {whole - seconds.total():.1f} s of CPU time: {parts}")


def objections(result):
    """The names of the checks that warn."""
    results = result._results
    names = [each.name for each in results.checks if each.warnings]
    return names + (["motion"] if results.motion.warnings else [])


def simulated(subjects="50"):
    """Slabs and volumes, still and moving, at two levels of noise. One of each kind is saved."""
    kinds = [(1, 0.0), (1, 1.0), (4, 0.3), (10, 0.1), (10, 1.0)]
    warned, seconds = 0, Counter()
    with tempfile.TemporaryDirectory() as folder:
        for number, (slices, moves) in enumerate(kinds):
            settings = recon.Simulation(
                matrix=(32, 32),
                slices=slices,
                frames=60,
                coils=4,
                motion=moves,
                rotation=moves,
                physiology=0.01,
                seed=100 * number,
            )
            root = Path(folder, f"dataset{number}")
            atlas = simulate_bids(root, settings, int(subjects) // len(kinds), False)
            options = {"fmriprep": root / "derivatives/fmriprep", "atlas": atlas}
            for at, bold in enumerate(sorted(root.glob("sub-*/func/*_bold.nii.gz"))):
                with timed_checks() as own:
                    result = analysis.audit_run(bold, **options)
                    if at == 1:
                        result.save(root / "out")
                if at == 1:
                    seconds += own
                if names := objections(result):
                    warned += 1
                    print(bold.name, settings, names, result.summary["checks"])
    print(f"Warned for {warned} of {subjects} subjects with right files.")
    print_cost(seconds)


def real(data, work, ants_python=sys.executable):
    from benchmarks import real_derivatives as built

    root = Path(work)
    built.build(root, Path(data), ants_python)
    options = ["--fmriprep", root / "fmriprep", "--atlas", root / built.ATLAS, "--detrend"]
    for level in ["participant", *options, "--workers", 1, "--overwrite"], ["group"]:
        words = ["bids", root / "bids", root / "results", *level]
        print(level[0], "exits with", CliRunner().invoke(app, list(map(str, words))).exit_code)
    for path in sorted(root.glob("results/sub-*/func/*_bold_summary.json")):
        print(path.name, json.dumps(json.loads(path.read_text())["checks"], indent=1))
    own, other = (built.files_of(root, each) for each in built.RUNS)
    with timed_checks() as seconds, tempfile.TemporaryDirectory() as folder:
        analysis.audit_run(own["bold"], fmriprep=root / "fmriprep", atlas=root / built.ATLAS).save(
            folder
        )
    print_cost(seconds)
    for right, wrong in (own, other), (other, own):
        swaps(root, right, wrong)


def swaps(root, right, wrong):
    """Another subject's file in place of each of this one's, and an atlas of another space."""
    from benchmarks import real_derivatives as built

    def report(title, atlas=root / built.ATLAS):
        try:
            result = analysis.audit_run(right["bold"], fmriprep=root / "fmriprep", atlas=atlas)
        except InputError as error:
            print(f"{right['bold'].name}, {title}: refused. {error}")
            return
        record = result.summary["checks"]["preprocessed_series"]
        print(f"{right['bold'].name}, {title}: caught by {objections(result) or 'NOTHING'}.")
        print("   ", *(record.get(each) for each in ("misfit_voxels", "likely_fault")))

    with tempfile.TemporaryDirectory() as folder:
        # The two share their coregistration, so that file is off by a little instead.
        wrong = wrong | {"coregistration": Path(folder, "nudged.txt")}
        nudged = built.rigid((1, 0, 0), (0, 1, 0)) @ built.COREGISTRATION
        built.Affine(nudged).to_filename(wrong["coregistration"], fmt="itk")
        for kind in "coregistration", "template", "motion", "field map":
            kept = shutil.copy(right[kind], folder)
            try:
                shutil.copy(wrong[kind], right[kind])
                report(f"wrong {kind}")
            finally:
                shutil.copy(kept, right[kind])
        atlas = nib.load(root / built.ATLAS)
        moved = built.rigid((10, 0, 0), (0, 12, 8)) @ atlas.affine
        nib.save(nib.Nifti1Image(np.asarray(atlas.dataobj), moved), Path(folder, built.ATLAS))
        report("an atlas that lies 14 mm and 10° away", Path(folder, built.ATLAS))


if __name__ == "__main__":
    {"simulated": simulated, "real": real}[sys.argv[1]](*sys.argv[2:])
