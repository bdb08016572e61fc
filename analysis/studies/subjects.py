"""One matrix for each person and task, from the pooled covariances of the person's runs."""

from __future__ import annotations

import hashlib
import json
import os
import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import ammust
from ammust import InputError
from ammust.arrays import Array
from ammust.lazy import xr
from analysis.audits.headline import counted
from analysis.audits.pooling import pooled_connectome
from analysis.files.bids import entities_of
from analysis.files.tables import listed
from analysis.output.json_files import write_json
from analysis.output.matrix_files import write_matrices
from analysis.output.staging import recover, staged
from analysis.studies.connectomes import Connectome, connectomes_of
from analysis.studies.listing import Run
from analysis.studies.overview import Audited
from analysis.studies.pair_tables import rearranged, upper_triangle
from analysis.studies.protocols import TASK, differing
from analysis.studies.record import are_intact, output_mark
from analysis.studies.region_sets import RegionSet, region_sets
from recon.files.detection import reading

POOLED_FORMAT_VERSION = 1
PAIRWISE = "disattenuated_pairwise"
# In units of the observed variances: the observed correlation less the thermal part.
SIGNAL_COVARIANCE = "signal_covariance"
_SIGNAL_SHARE = "signal_share"
# These come from the pooled covariances. Any other measure is the mean of the runs' values.
_OF_THE_POOL = ("disattenuated", PAIRWISE, SIGNAL_COVARIANCE)
_SIDECAR = "_desc-pooled_relmat.json"
_ARRAYS = "_desc-pooled_relmat.npz"
_MATRIX = "_stat-disattenuated_desc-pooled_relmat.tsv"
_OWNED = r"(_stat-[A-Za-z]+)?_desc-pooled_(relmat|regions)\.(tsv|json|npz)"
# In BIDS's order. They tell a person's protocols apart where they can.
_ENTITIES = ("ses", "task", "acq", "ce", "rec", "dir", "run", "echo")


@dataclass(frozen=True, eq=False)
class Subjects:
    """`stems` lead to the pooled files below `output`, by the runs that went into them."""

    output: Path
    sets: list[RegionSet]
    stems: dict[frozenset[Connectome], str]
    warnings: list[str]

    def region_sets_of(self, audited: Sequence[Audited]) -> list[RegionSet]:
        chosen = set(audited)
        parts = (
            regions.subset(each for each in regions.members if each.series in chosen)
            for regions in self.sets
        )
        return [each for each in parts if each.members]

    def files_of(self, regions: RegionSet) -> dict[str, str]:
        """The matrices that were pooled from just these runs, by subject."""
        return {
            runs[0].series.run.subject: self.stems[frozenset(runs)] + _MATRIX
            for runs in regions.by_subject()
            if frozenset(runs) in self.stems
        }

    def values(
        self, runs: Sequence[Connectome], regions: Sequence[str], measures: Sequence[str]
    ) -> dict[str, Array]:
        """One subject's upper triangles. Covariances are pooled only within a protocol."""
        of_runs = [name for name in measures if name not in _OF_THE_POOL]
        parts: dict[str, list[Array]] = {name: [] for name in measures}
        for run in runs if of_runs else ():
            for name, values in run.measures(of_runs).items():
                parts[name].append(rearranged(values, run.all_names, regions))
        for pool in _by_protocol(runs):
            names, arrays = self._pooled(pool, [name for name in measures if name not in of_runs])
            for name, values in arrays.items():
                parts[name].append(rearranged(values, names, regions))
        return {name: _mean_of_known(each) for name, each in parts.items()}

    def signal_shares(self, runs: Sequence[Connectome], regions: Sequence[str]) -> Array:
        """The part of each region's variance that is not thermal noise, for one subject."""
        parts = []
        for pool in _by_protocol(runs):
            names, arrays = self._pooled(pool, [_SIGNAL_SHARE])
            shares = dict(zip(names, arrays[_SIGNAL_SHARE].tolist(), strict=True))
            parts.append(np.array([shares.get(name, np.nan) for name in regions]))
        return _mean_of_known(parts)

    def _pooled(
        self, runs: Sequence[Connectome], wanted: Sequence[str]
    ) -> tuple[list[str], dict[str, Array]]:
        """The regions, and the wanted arrays. A part of a person's runs is pooled afresh."""
        if (stem := self.stems.get(frozenset(runs))) is None:
            arrays = _arrays(_estimated(runs))
            return arrays["regions"].tolist(), {name: arrays[name] for name in wanted}
        path = self.output / (stem + _ARRAYS)
        with reading(path), path.open("rb") as file, np.load(file) as stored:
            return stored["regions"].tolist(), {name: stored[name] for name in wanted}


def pool_subjects(
    output: Path, audited: Sequence[Audited], tell: Callable[[str], None]
) -> Subjects:
    """Write the matrices that are missing or out of date, and remove those of other runs."""
    sets = region_sets([each for series in audited for each in connectomes_of(series)])
    people: dict[tuple[str, str], list[list[Connectome]]] = {}
    for regions in sets:
        for runs in regions.by_subject():
            people.setdefault(_home(runs[0].series.run), []).extend(_by_protocol(runs))
    for series in audited:
        people.setdefault(_home(series.run), [])
    stems: dict[frozenset[Connectome], str] = {}
    split = {}
    filled = []
    for number, ((folder, person), pools) in enumerate(people.items(), 1):
        named = dict(zip(_stems(person, pools), pools, strict=True))
        recover(output / folder)
        _remove_others(output / folder, person, named)
        due = {
            stem: runs
            for stem, runs in named.items()
            if not _is_current(output / folder, stem, runs)
        }
        for stem, runs in due.items():
            _write(output / folder, stem, runs)
        if due:
            tell(f"[{number}/{len(people)}] {person}: pooled")
        stems |= {frozenset(runs): f"{folder}/{stem}" for stem, runs in named.items()}
        for stem in named:
            if count := _sidecar(output / folder, stem).get("pairs_never_measured"):
                filled.append(f"{counted(count, 'pair')} of {stem}")
        if facts := _splitting_facts(pools):
            split[person] = facts
    warnings = []
    if split:
        facts = list(dict.fromkeys(each for own in split.values() for each in own))
        warnings.append(
            f"For {listed(list(split), 5)}, runs of one task differ in {listed(facts)}. So they "
            "are pooled into more than one matrix."
        )
    if filled:
        warnings.append(
            f"No run holds both regions of {listed(filled, 5)}. The pooled disattenuated and "
            "partial values there are inferred from the other pairs; the observed ones are n/a."
        )
    return Subjects(output, sets, stems, warnings)


def _by_protocol(runs: Sequence[Connectome]) -> list[list[Connectome]]:
    pools: dict[str, list[Connectome]] = {}
    for each in runs:
        pools.setdefault(json.dumps(each.series.protocol, sort_keys=True), []).append(each)
    return list(pools.values())


def _splitting_facts(pools: Sequence[Sequence[Connectome]]) -> list[str]:
    """Why a person has several matrices for one task and atlas."""
    alike: dict[tuple[str | None, ...], list[Connectome]] = {}
    for first, *_ in pools:
        alike.setdefault((first.series.protocol.get(TASK), first.atlas.name), []).append(first)
    return [
        fact
        for runs in alike.values()
        if len(runs) > 1
        for fact in differing([each.series.protocol for each in runs]) or ["their regions"]
    ]


def _home(run: Run) -> tuple[str, str]:
    """The subject's folder, and what begins the names of the files there."""
    if run.subject == run.name and not re.fullmatch("sub-[A-Za-z0-9]+", run.name):
        return run.folder, Path(run.name).name
    person = f"sub-{_label(run.subject.removeprefix('sub-'))}"
    return person, person


def _label(text: str) -> str:
    """BIDS allows letters and digits. A checksum keeps apart texts that differ in the rest."""
    label = re.sub("[^A-Za-z0-9]", "", text)[:60]
    return (
        label if label and label == text else label + hashlib.sha256(text.encode()).hexdigest()[:6]
    )


def _stems(person: str, pools: Sequence[Sequence[Connectome]]) -> list[str]:
    """With the task and the atlas, and with more where those do not tell the pools apart."""

    def stem(runs: Sequence[Connectome], keys: Sequence[str]) -> str:
        shared = dict(set.intersection(*(set(entities_of(r.series.stem).items()) for r in runs)))
        if task := runs[0].series.protocol.get(TASK):
            shared[TASK] = _label(task)
        entities = {key: shared[key] for key in keys if key in shared}
        if runs[0].atlas.name:
            entities["atlas"] = runs[0].atlas.name
        return "_".join([person, *(f"{key}-{value}" for key, value in entities.items())])

    stems = [stem(runs, [TASK]) for runs in pools]
    counts = Counter(stems)
    stems = [
        stem(runs, _ENTITIES) if counts[short] > 1 else short
        for short, runs in zip(stems, pools, strict=True)
    ]
    counts = Counter(stems)
    return [
        f"{each}_pool-{stems[:at].count(each) + 1}" if counts[each] > 1 else each
        for at, each in enumerate(stems)
    ]


def _sources(folder: Path, runs: Sequence[Connectome]) -> dict[str, Any]:
    return {Path(os.path.relpath(each.path, folder)).as_posix(): each.mark for each in runs}


def _sidecar(folder: Path, stem: str) -> Any:
    return json.loads((folder / (stem + _SIDECAR)).read_text("utf-8"))


def _is_current(folder: Path, stem: str, runs: Sequence[Connectome]) -> bool:
    try:
        stored = _sidecar(folder, stem)
        if stored["format_version"] <= POOLED_FORMAT_VERSION:
            return (
                stored["ammust_version"] == ammust.__version__
                and stored["runs"] == _sources(folder, runs)
                and are_intact(folder, stored["outputs"])
            )
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return False
    raise InputError(
        f"A newer AMMUST wrote {folder / (stem + _SIDECAR)}. Upgrade, or write elsewhere."
    )


def _write(folder: Path, stem: str, runs: Sequence[Connectome]) -> None:
    pooled = _estimated(runs)
    with staged(folder, re.escape(stem) + _OWNED, overwrite=True) as stage:
        write_matrices(stage, stem, pooled, desc="pooled")
        np.savez(stage / (stem + _ARRAYS), **_arrays(pooled))
        sidecar = {
            "format_version": POOLED_FORMAT_VERSION,
            "ammust_version": ammust.__version__,
            "protocol": runs[0].series.protocol,
            "atlas": list(dict.fromkeys(each.atlas.file for each in runs)),
            "runs": _sources(folder, runs),
            "pairs_never_measured": int(_never_measured(pooled).sum()) // 2,
            "outputs": {path.name: output_mark(path) for path in sorted(stage.iterdir())},
        }
        write_json(stage / (stem + _SIDECAR), sidecar)


def _remove_others(folder: Path, person: str, kept: Collection[str]) -> None:
    """Such as those of an atlas that the runs no longer have."""
    for sidecar in folder.glob(f"*{_SIDECAR}"):
        stem = sidecar.name.removesuffix(_SIDECAR)
        if stem not in kept and f"{stem}_".startswith(f"{person}_"):
            # An empty stage replaces them with nothing, and does so whole.
            with staged(folder, re.escape(stem) + _OWNED, overwrite=True):
                pass


def _estimated(runs: Sequence[Connectome]) -> xr.Dataset:
    return pooled_connectome([each.covariances() for each in runs])


def _never_measured(pooled: xr.Dataset) -> Array:
    """Pairs whose regions have data only in different runs. The estimate fills them in."""
    return np.isnan(pooled["observed"].values) & np.isfinite(pooled["disattenuated"].values)


def _arrays(pooled: xr.Dataset) -> dict[str, Any]:
    """What the group level reads."""
    matrices = {name: pooled[name].values for name in ("disattenuated", PAIRWISE)}
    matrices["disattenuated"] = np.where(_never_measured(pooled), np.nan, matrices["disattenuated"])
    matrices[SIGNAL_COVARIANCE] = pooled["corrected"].values
    return {
        "format_version": POOLED_FORMAT_VERSION,
        "regions": np.array(pooled.region_a.values.tolist()),
        _SIGNAL_SHARE: 1 - pooled["thermal_share"].values,
        **{name: upper_triangle(each).astype(np.float32) for name, each in matrices.items()},
    }


def _mean_of_known(rows: Sequence[Array]) -> Array:
    if len(rows) == 1:
        return rows[0]
    with np.errstate(invalid="ignore"):
        return np.nansum(rows, axis=0) / np.isfinite(rows).sum(axis=0)
