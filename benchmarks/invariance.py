"""Changes to a series that must not change the answer, drawn at random.

Usage: python -m benchmarks.invariance same|false-alarms COUNT FOLDER [FOLDER ...]

`same` changes real accelerated runs, which must keep their alias, or say why it is unseen.
`false-alarms` also adds pulsation and ghosts to real runs without an alias, which must not get one.
"""

import json
import sys
import tempfile
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage, signal

import analysis
from benchmarks.scoreboard import RUNS, found_in

WITHOUT_ALIAS = (
    "siemens_unaccelerated",
    "siemens_prisma_unaccelerated",
    "ge_interleaved",
    "ge_signa",
    "spm_faces",
)
WITH_ALIAS = "siemens_grappa3", "siemens_grappa2_oversampled", "phantom_one_slice"
CAUSES = "zero fill", "cropped", "ghost"


@dataclass(frozen=True)
class Variant:
    """`values` is (time, slice, phase, readout), and `zoom` the rows per acquired row."""

    values: np.ndarray
    sidecar: dict
    zoom: float = 1.0
    is_transposed: bool = False
    changes: tuple[str, ...] = ()


def flipped(run, rng):
    return replace(run, values=np.flip(run.values, rng.integers(1, 4)))


def transposed(run, rng):
    return replace(run, is_transposed=True)


def cropped(run, rng):
    rows, columns = (rng.integers(1, size // 10 + 2, 2) for size in run.values.shape[2:])
    return replace(run, values=run.values[..., rows[0] : -rows[1], columns[0] : -columns[1]])


def scaled(run, rng):
    return replace(run, values=run.values * np.float32(10 ** rng.uniform(-4, 4)))


def rounded(run, rng):
    """To steps of up to the usual voxel's noise, as a scanner's twelve bits can be."""
    noise = np.median(np.abs(np.diff(run.values[:9], axis=0)))
    return replace(run, values=np.rint(run.values / (noise * rng.uniform(0.1, 1))))


def zero_filled(run, rng):
    values, rows = run.values, run.values.shape[2]
    factor = rng.choice([1.25, 1.5, 2])
    for axis in (2, 3):
        values = signal.resample(values, round(values.shape[axis] * factor), axis=axis)
    return replace(run, values=np.abs(values), zoom=values.shape[2] / rows)


def without_sidecar(run, rng):
    return replace(run, sidecar={})


def pulsating(run, rng):
    """The heart moves vessels that cross the slices, and broad patterns, as each is acquired."""
    frames, slices, *plane = run.values.shape
    step = rng.choice([2, 3, round(slices**0.5)])
    order = np.argsort(np.argsort(np.arange(slices) % step, kind="stable"))
    times = 2.0 * np.arange(frames)[:, None] + 0.06 * order
    phase = 2 * np.pi * rng.uniform(0.9, 1.3) * times + rng.uniform(0, 7, (frames, 1))
    vessels = ndimage.gaussian_filter(1.0 * (rng.random(plane) < 0.02), 0.6)
    broad = ndimage.gaussian_filter(rng.standard_normal(plane), 6)
    pattern = rng.uniform(0.02, 0.1) * vessels + rng.uniform(0, 0.005) * broad / broad.std()
    change = np.sin(phase)[..., None, None] * pattern
    return replace(run, values=run.values * (1 + change.astype(np.float32)))


def ghosted(run, rng):
    """Harder than a scanner's ghost, since it copies the noise too. Each slice's own wavers."""
    share = rng.uniform(0.01, 0.05) * (1 + 0.1 * rng.standard_normal((*run.values.shape[:2], 1, 1)))
    copy = np.roll(run.values, run.values.shape[2] // 2, axis=2)
    return replace(run, values=run.values + share.astype(np.float32) * copy)


HARMLESS = flipped, cropped, zero_filled, rounded, scaled, transposed, without_sidecar


def varied(run, rng, changes=HARMLESS):
    """With each of the changes, in their order, or without."""
    for change in changes:
        if rng.random() < 0.5:
            run = replace(change(run, rng), changes=(*run.changes, change.__name__))
    return run


def audited(run, folder):
    """The summary. The sidecar follows the axes, and otherwise stays as it was."""
    values = run.values.swapaxes(2, 3) if run.is_transposed else run.values
    nib.save(nib.Nifti1Image(values.T.astype(np.float32), np.eye(4)), folder / "bold.nii")
    axis = {"PhaseEncodingDirection": "i" if run.is_transposed else "j"} if run.sidecar else {}
    (folder / "bold.json").write_text(json.dumps(run.sidecar | axis))
    return analysis.audit_run(folder / "bold.nii").summary


def load(name, path):
    values = nib.load(path).get_fdata(dtype=np.float32).T
    sidecar = path.with_name(f"{name}_bold.json")
    fields = json.loads(sidecar.read_text()) if sidecar.is_file() else {}
    return Variant(values.swapaxes(2, 3) if RUNS[name].axis == "i" else values, fields)


def slab(run, rng):
    """Some frames, slices and columns, which keeps hundreds of audits affordable."""
    box = []
    for size, fewest, most in zip(
        run.values.shape, (60, 10, 999, 24), (100, 24, 999, 48), strict=True
    ):
        count = min(size, rng.integers(fewest, most + 1))
        start = rng.integers((size - count) // 4, 3 * (size - count) // 4 + 1)
        box.append(slice(start, start + count))
    fields = dict(run.sidecar)
    if "SliceTiming" in fields:
        fields["SliceTiming"] = fields["SliceTiming"][box[1]]
    return Variant(run.values[tuple(box)], fields)


def draws(names, count, folders):
    runs = [(name, load(name, path)) for name, path in found_in(folders) if name in names]
    for seed in range(count):
        name, run = runs[seed % len(runs)]
        rng = np.random.default_rng(seed)
        yield f"{name}, seed {seed}", slab(run, rng), rng


def outcome(before, after, zoom):
    one, other = (each["acquisition"]["alias_period_rows"] for each in (before, after))
    if abs((one or 0) - (other or 0) / zoom) < 0.5:
        return "the same period"
    if one and other:
        return "ANOTHER PERIOD"
    seen, unseen = (before, after) if one else (after, before)
    if any(cause in each for each in unseen["warnings"] for cause in CAUSES):
        return "unseen, with a warning of the cause"
    if unseen["acquisition"]["unseen_alias_rms_below"] >= seen["alias_offsets"][0]["rms"]:
        return "unseen, within the stated bound"
    return "UNSEEN, BEYOND THE BOUND"


def same(scratch, count, folders):
    outcomes = Counter()
    for label, run, rng in draws(WITH_ALIAS, count, folders):
        before, after = audited(run, scratch), audited(changed := varied(run, rng), scratch)
        outcomes[found := outcome(before, after, changed.zoom)] += 1
        if found != "the same period":
            print(label, changed.changes, found, flush=True)
    print(dict(outcomes))


def false_alarms(scratch, count, folders):
    alarms = 0
    for label, run, rng in draws(WITHOUT_ALIAS, count, folders):
        changed = varied(run, rng, (pulsating, ghosted, *HARMLESS))
        if aliases := audited(changed, scratch)["alias_offsets"]:
            alarms += 1
            print(label, changed.changes, changed.values.shape, aliases[0], flush=True)
    print(f"{alarms} of {count} series got an alias")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        part = {"same": same, "false-alarms": false_alarms}[sys.argv[1]]
        part(Path(folder), int(sys.argv[2]), [Path(each) for each in sys.argv[3:]])
