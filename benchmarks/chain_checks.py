"""The checks of transforms, motion and atlases: what they catch, and what they cost.

Usage: python -m benchmarks.chain_checks simulated [SUBJECTS]
       python -m benchmarks.chain_checks real FOLDER_OF_REAL_SERIES WORK_FOLDER [ANTSPYX_PYTHON]
       python -m benchmarks.chain_checks misplaced WORK_FOLDER [MNI_ATLAS ...]
"""

import json
import shutil
import sys
import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace
from itertools import product
from pathlib import Path
from unittest.mock import patch

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine
from typer.testing import CliRunner

import analysis
import analysis.api.saving
import recon
from ammust import InputError
from analysis.cli import app
from analysis.noise.checks import Check
from analysis.preprocessing import checking, motion
from analysis.preprocessing.atlas_fit import POINTS, fit_atlas, head_of
from analysis.preprocessing.motion_check import MotionCheck
from analysis.preprocessing.rigid import some_of
from analysis.preprocessing.transform_files import read_transform, through
from analysis.studies.simulated_bids import simulate_bids
from analysis.workflow import audit

# What stands for each check when the audit is timed without them.
NO_CHECKS = (
    (checking, "_compared", lambda spatial, *_: (replace(spatial, kept=None), Check("none", {}))),
    (motion, "check_motion", lambda *_: MotionCheck(0, 0, 0, 0)),
    (checking, "check_confounds", lambda *_: ()),
    (audit, "check_regions", lambda *_: ()),
    (analysis.api.saving, "outline_section", lambda *_: []),
)


def cpu_seconds(bold, options):
    """Of an audit that is saved, with the checks and without. A first one loads the code."""

    def timed(stand_ins):
        with ExitStack() as stack:
            for each in stand_ins:
                stack.enter_context(patch.object(*each))
            start = time.process_time()
            analysis.audit_run(bold, **options).save(
                stack.enter_context(tempfile.TemporaryDirectory())
            )
            return time.process_time() - start

    timed(())
    return np.array([timed(()), timed(NO_CHECKS)])


def print_cost(seconds):
    print(f"The checks add {seconds[0] / seconds[1] - 1:.1%} to {seconds[1]:.1f} s of CPU time.")


def objections(result):
    """The names of the checks that warn."""
    results = result._results
    ours = ("preprocessed_series", "confounds", "registration")
    names = [each.name for each in results.checks if each.warnings and each.name in ours]
    return names + (["motion"] if results.motion.warnings else [])


def simulated(subjects="50"):
    """Slabs and volumes, still and moving, at two levels of noise. One of each kind is timed."""
    kinds = [(1, 0.0), (1, 1.0), (4, 0.3), (10, 0.1), (10, 1.0)]
    warned, to_time = 0, []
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
            options["confound_columns"] = ["trans_*"]
            for at, bold in enumerate(sorted(root.glob("sub-*/func/*_bold.nii.gz"))):
                result = analysis.audit_run(bold, **options)
                if at == 0:
                    to_time.append((bold, options))
                if names := objections(result):
                    warned += 1
                    print(bold.name, settings, names, result.summary["checks"])
        print(f"Warned for {warned} of {subjects} subjects with right files.")
        print_cost(sum(cpu_seconds(*each) for each in to_time))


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
    usual = {"fmriprep": root / "fmriprep", "atlas": root / built.ATLAS}
    print_cost(cpu_seconds(own["bold"], usual) + cpu_seconds(other["bold"], usual))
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


def misplaced(work, *atlases):
    """The share of moves of 5 to 20 mm in six directions that the head's outline shows."""
    from benchmarks import real_derivatives as built

    for subject, path in product(built.RUNS, atlases or [Path(work, built.ATLAS)]):
        files = built.files_of(Path(work), subject)
        run, atlas = nib.load(files["bold"]), nib.load(path)
        head = head_of(run.get_fdata(dtype=np.float32).mean(axis=-1).T)
        voxels = np.argwhere(np.asarray(atlas.dataobj))
        points = apply_affine(atlas.affine, voxels[some_of(np.arange(len(voxels)), POINTS)])
        maps = [read_transform(files[each]) for each in ("coregistration", "template")]
        caught = {}
        for millimetres in 0, 5, 10, 20:
            shifts = millimetres * np.vstack([np.eye(3), -np.eye(3)])
            places = apply_affine(
                np.linalg.inv(run.affine), [through(maps, points + each) for each in shifts]
            )
            fits = [fit_atlas(each[:, ::-1], head, run.affine) for each in places]
            caught[millimetres] = sum(each.fault is not None for each in fits)
        print(subject, Path(path).name, "caught of 6, by mm:", caught)


if __name__ == "__main__":
    {"simulated": simulated, "real": real, "misplaced": misplaced}[sys.argv[1]](*sys.argv[2:])
