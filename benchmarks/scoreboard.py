"""The audit of real runs from public sources, against what is known of their protocols.

Usage: python -m benchmarks.scoreboard protocols|halves FOLDER [FOLDER ...]

The folders hold the runs as NAME_bold.nii or .nii.gz, with their sidecars. `RUNS` says where each
lies: convert DICOM with `dcm2niix -ba y -f NAME_bold`, and join single volumes in their order.
Runs that are not there are passed over. To add one, add a line to `RUNS`.
"""

import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

import analysis
from analysis.noise.estimation.estimate import FEWEST_FRAMES_TO_ESTIMATE
from benchmarks.estimated_noise import excess_removed, of_array, parcels


@dataclass(frozen=True)
class RealRun:
    """`path` lies in the GitHub repository `source`. A figure is None where nothing but the noise
    itself tells it."""

    source: str
    path: str
    axis: str | None
    acceleration: float | None
    multiband: int | None


RUNS = {
    "siemens_grappa3": RealRun("OpenNFT/pyOpenNFT", "tests/data/third_test", "j", 3, 1),
    "siemens_grappa2_oversampled": RealRun(
        "asligulkurt/NipypeTutorial", "data/sub-01/func/run-01_bold_dcm", "j", 2, 1
    ),
    "siemens_grappa2_oversampled_run2": RealRun(
        "asligulkurt/NipypeTutorial", "data/sub-01/func/run-02_bold_dcm", "j", 2, 1
    ),
    "siemens_grappa2_oversampled_run3": RealRun(
        "asligulkurt/NipypeTutorial", "data/sub-01/func/run-03_bold_dcm", "j", 2, 1
    ),
    "siemens_grappa2_oversampled_run4": RealRun(
        "asligulkurt/NipypeTutorial", "data/sub-01/func/run-04_bold_dcm", "j", 2, 1
    ),
    "siemens_prisma_phantom": RealRun("kodiweera/MRI_QA", "dicom_dataset/set1", "j", 2, 1),
    "siemens_multiband3": RealRun(
        "neurolabusc/dcm_qa_xa30", "In/7_func-bold_task-fa_run-1", "j", 1, 3
    ),
    # The first 120 frames.
    "siemens_unaccelerated": RealRun(
        "pedromargolles/pyDecNef", "2.decnef_training/server/data/sub-1/example_volumes", "j", 1, 1
    ),
    "siemens_prisma_unaccelerated": RealRun(
        "pedromargolles/pyDecNef", "1.model_construction/sub-1/data/raw/func/run_1", "j", 1, 1
    ),
    # 100 frames and 16 of the 160 readout columns.
    "philips_multiband4": RealRun(
        "smweis/rtfMRI", "tests/imgs/functional/RT-fMR_MB4_Run1_e1_d*.nii", "j", None, 4
    ),
    # Unpack with gunzip.
    "philips_multiband3_sense": RealRun(
        "neurolabusc/dcm_qa_philips_enh", "In/cl/2101_*", "j", 1.5, 3
    ),
    "philips_sense2": RealRun("datalad/example-dicom-functional", "dicoms", "j", 2, 1),
    "ge_interleaved": RealRun(
        "neuroimagem-pucrs/rtfmri_demo", "Demo_codes/data/with_movement", "i", None, 1
    ),
    "ge_signa": RealRun(
        "neuroimagem-pucrs/Real-time-fMRI",
        "rtfmri_computer/realtimeFMRI/Send/images/EPI_run/e28938473/session1",
        "j",
        1,
        1,
    ),
    "spm_faces": RealRun("kastman/spm8_preproc_tut", "RawEPI/sM03953_0005_*.img", None, 1, 1),
    "phantom_one_slice": RealRun("martin3141/fmriqa", "inst/extdata/qa_data.nii.gz", None, None, 1),
}
_KEYS = "phase_encoding_axis", "acceleration", "multiband"


def found_in(folders):
    for name in RUNS:
        paths = [each for folder in folders for each in folder.glob(f"{name}_bold.nii*")]
        if paths:
            yield name, paths[0]


def verdict(summary, run):
    """Each figure, with e if it was estimated and c if the data confirmed the sidecar's."""
    cells = []
    for key, truth in zip(_KEYS, (run.axis, run.acceleration, run.multiband), strict=True):
        figure = summary["acquisition"][key]
        if (value := figure["value"]) is None:
            cells.append("?")
            continue
        mark = "e" if figure["source"] == "estimated" else "c" if figure["confirmed"] else ""
        text = f"{value if isinstance(value, str) else format(value, 'g')} {mark}".strip()
        cells.append(text if truth in (None, value) else f"{text} WRONG")
    if summary["alias_offsets"] and (run.acceleration, run.multiband) == (1, 1):
        cells.append("WRONG: an alias")
    return ", ".join(cells)


def protocols(scratch, folders):
    print("| Run | Known | With its sidecar | Without | Strongest alias | Trust |")
    for name, path in found_in(folders):
        run = RUNS[name]
        told = untold = analysis.audit_run(path).summary
        if told["input"]["sidecars"]:
            (bare := scratch / path.name).symlink_to(path.absolute())
            untold = analysis.audit_run(bare).summary
        if aliases := told["alias_offsets"]:
            strongest = f"{aliases[0]['rms']:.2f} at ({aliases[0]['rows']}, {aliases[0]['slices']})"
        else:
            strongest = f"below {told['acquisition']['unseen_alias_rms_below']}"
        known = ", ".join(str(each or "?") for each in (run.axis, run.acceleration, run.multiband))
        cells = name, known, verdict(told, run), verdict(untold, run), strongest
        print(f"| {' | '.join(cells)} | {told['trust']['grade']} |", flush=True)


def thermal_variances(audit):
    """The regions' names, their thermal variance, and the variance of that."""
    series = audit._results.regional[0].series
    return series.regions.names, np.diag(series.thermal), np.diag(series.thermal_error)


def halves(scratch, folders):
    """Each half of a run is audited alone, with the sidecar and 400 parcels.

    A run too short for that gives its first and its last two thirds, against the other third.
    """
    print("| Run | Excess removed: from the first half, the second | Differ by | Covered |")
    for name, path in found_in(folders):
        series = nib.load(path).get_fdata(dtype=np.float32).T
        sidecar = path.with_name(f"{name}_bold.json")
        (scratch / "bold.json").write_text(sidecar.read_text() if sidecar.is_file() else "{}")
        labels, parts = parcels(series), np.array_split(series, 2)
        rests = parts[::-1]
        if is_short := len(parts[1]) < FEWEST_FRAMES_TO_ESTIMATE:
            third = len(series) // 3
            parts, rests = [series[:-third], series[third:]], [series[-third:], series[:third]]
        if len(parts[1]) < FEWEST_FRAMES_TO_ESTIMATE:
            continue
        audits = [of_array(each, scratch, atlas=labels, phase_encoding=None) for each in parts]
        removed = [
            f"{excess_removed(audit, other):.1%}" if audit.summary["alias_offsets"] else "no alias"
            for audit, other in zip(audits, rests, strict=True)
        ]
        if is_short:
            print(f"| {name} | {', '.join(removed)} | | |", flush=True)
            continue
        (names, first, first_error), (others, second, second_error) = map(thermal_variances, audits)
        assert names == others
        differ = np.sqrt(np.mean(np.log(second / first) ** 2))
        covered = np.mean(np.abs(second - first) < 1.96 * np.sqrt(first_error + second_error))
        print(f"| {name} | {', '.join(removed)} | {differ:.0%} | {covered:.0%} |", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        part = {"protocols": protocols, "halves": halves}[sys.argv[1]]
        part(Path(folder), [Path(each) for each in sys.argv[2:]])
