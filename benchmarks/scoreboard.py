"""The audit of real runs from public sources, against what is known of their protocols.

Usage: python -m benchmarks.scoreboard protocols|halves FOLDER [FOLDER ...]

The folders hold the runs as NAME_bold.nii or .nii.gz, converted with `dcm2niix -ba y`. Runs that
are not there are passed over. To add one, add a line to `RUNS`.
"""

import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

import analysis
from benchmarks.estimated_noise import excess_removed, of_array, parcels


@dataclass(frozen=True)
class RealRun:
    """`source` is on GitHub. A figure is None where nothing but the noise itself tells it."""

    source: str
    axis: str | None
    acceleration: float | None
    multiband: int | None


RUNS = {
    "siemens_grappa3": RealRun("OpenNFT/pyOpenNFT", "j", 3, 1),
    "siemens_grappa2_oversampled": RealRun("asligulkurt/NipypeTutorial", "j", 2, 1),
    "siemens_grappa2_oversampled_run2": RealRun("asligulkurt/NipypeTutorial", "j", 2, 1),
    "siemens_grappa2_oversampled_run3": RealRun("asligulkurt/NipypeTutorial", "j", 2, 1),
    "siemens_grappa2_oversampled_run4": RealRun("asligulkurt/NipypeTutorial", "j", 2, 1),
    "siemens_prisma_phantom": RealRun("kodiweera/MRI_QA", "j", 2, 1),
    "siemens_multiband3": RealRun("neurolabusc/dcm_qa_xa30", "j", 1, 3),
    "siemens_unaccelerated": RealRun("pedromargolles/pyDecNef", "j", 1, 1),
    "siemens_prisma_unaccelerated": RealRun("pedromargolles/pyDecNef", "j", 1, 1),
    "philips_multiband4": RealRun("smweis/rtfMRI", "j", None, 4),
    "philips_multiband3_sense": RealRun("neurolabusc/dcm_qa_philips_enh", "j", 1.5, 3),
    "philips_sense2": RealRun("datalad/example-dicom-functional", "j", 2, 1),
    "ge_interleaved": RealRun("neuroimagem-pucrs/rtfmri_demo", "i", None, 1),
    "ge_signa": RealRun("neuroimagem-pucrs/Real-time-fMRI", "j", 1, 1),
    "spm_faces": RealRun("kastman/spm8_preproc_tut", None, 1, 1),
    "phantom_one_slice": RealRun("martin3141/fmriqa", None, None, 1),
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
    """Each half of a run is audited alone, with the sidecar and 400 parcels."""
    print("| Run | Excess removed: from the first half, the second | Differ by | Covered |")
    for name, path in found_in(folders):
        series = nib.load(path).get_fdata(dtype=np.float32).T
        sidecar = path.with_name(f"{name}_bold.json")
        (scratch / "bold.json").write_text(sidecar.read_text() if sidecar.is_file() else "{}")
        labels, parts = parcels(series), np.array_split(series, 2)
        if len(parts[1]) < 40:
            continue
        audits = [of_array(each, scratch, atlas=labels, phase_encoding=None) for each in parts]
        removed = [
            f"{excess_removed(audit, other):.1%}" if audit.summary["alias_offsets"] else "no alias"
            for audit, other in zip(audits, parts[::-1], strict=True)
        ]
        (names, first, first_error), (others, second, second_error) = map(thermal_variances, audits)
        assert names == others
        differ = np.sqrt(np.mean(np.log(second / first) ** 2))
        covered = np.mean(np.abs(second - first) < 1.96 * np.sqrt(first_error + second_error))
        print(f"| {name} | {', '.join(removed)} | {differ:.0%} | {covered:.0%} |", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        part = {"protocols": protocols, "halves": halves}[sys.argv[1]]
        part(Path(folder), [Path(each) for each in sys.argv[2:]])
