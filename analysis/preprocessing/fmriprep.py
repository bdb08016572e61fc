"""One run's files among fMRIPrep's results, from version 22.1 on.

Where several files could be meant, all are given, the likeliest first.
"""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from ammust import InputError
from analysis.files.annex import is_unfetched, require_content
from analysis.files.bids import entities_of, space_named
from analysis.files.tables import listed
from analysis.preprocessing.fmriprep_records import (
    Flags,
    fields_of,
    flags_of,
    last_log,
    recorded_transforms,
    texts_in,
)

ANATOMICAL = ("T1w", "anat", "T2w")
RUN_SPACES = ("boldref", "orig", "func", "scanner", "native", "run", "bold", "sbref")
# References that several runs share, between the run and the anatomy.
_SHARED = ("session", "subject")
_OF_THE_RUN = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run")
_FROM_RUN = "from-(boldref|scanner|run)"
_TO_ANATOMY = f"to-({'|'.join(ANATOMICAL)})"
_READ = (
    r"(_xfm\.(txt|h5)|_boldref\.nii(\.gz)?|desc-brain_mask\.nii(\.gz)?"
    r"|desc-preproc_bold\.(nii|nii\.gz|json)|desc-confounds_\w+\.tsv)$"
)
# From this version on, only maps from opposite phase encodings are applied with their Jacobian.
_JACOBIAN_BY_KIND = 25


@dataclass(frozen=True)
class FieldMap:
    """`transform` takes it to the run; before version 23.2 none was written. `grid` is the image
    on which it was estimated. `is_for_run` and `has_jacobian` are what the records suggest."""

    coefficients: tuple[Path, ...]
    transform: Path | None
    grid: Path | None
    is_for_run: bool
    has_jacobian: bool


@dataclass(frozen=True)
class Derivatives:
    """`name` is the run's file name, with its BIDS entities."""

    root: Path
    name: str

    def __post_init__(self) -> None:
        if "sub" not in self._entities:
            raise InputError(
                f"{self.name} names no subject, so fMRIPrep's results cannot be matched. Give its "
                "BIDS name."
            )
        if not self._folder.is_dir():
            raise InputError(
                f"{self._folder} does not exist. Give `fmriprep` the folder that holds the sub-* "
                "folders."
            )

    @property
    def _entities(self) -> dict[str, str]:
        return entities_of(self.name)

    @property
    def _subject(self) -> Path:
        return self.root / f"sub-{self._entities['sub']}"

    @property
    def _folder(self) -> Path:
        session = self._entities.get("ses")
        return self._subject / (f"ses-{session}" if session else "") / "func"

    @cached_property
    def _own_files(self) -> list[Path]:
        def is_own(path: Path) -> bool:
            found = entities_of(path.name)
            is_same = all(found.get(key) == self._entities.get(key) for key in _OF_THE_RUN)
            is_phase = found.get("part") == "phase"
            is_same_echo = found.get("echo") in (None, self._entities.get("echo"))
            return is_same and is_same_echo and not is_phase

        return list(filter(is_own, _listing(self._folder)))

    def _own(self, pattern: str) -> list[Path]:
        return _matching(self._own_files, pattern)

    def _of_subject(self, kind: str, pattern: str) -> list[Path]:
        """From the folders named `kind`: the run's session, then the subject's, then the others."""
        folders = [self._folder.parent, self._subject, *sorted(self._subject.glob("ses-*"))]
        paths = (each for folder in dict.fromkeys(folders) for each in _listing(folder / kind))
        return _matching(paths, pattern)

    def _missing(self, ending: str) -> InputError:
        parts = [f"{key}-{self._entities[key]}" for key in _OF_THE_RUN if key in self._entities]
        path = self._folder / "_".join([*parts, ending])
        version = self.flags.version
        if version is not None and version > 22:
            return InputError(f"{path} is missing. Check that fMRIPrep finished this run.")
        return InputError(f"{path} is missing. Run fMRIPrep 22.1 or later on this run.")

    @cached_property
    def _log(self) -> Path | None:
        return last_log(self._subject, self._folder.parent)

    @cached_property
    def flags(self) -> Flags:
        return flags_of(self.root, self._log)

    @cached_property
    def recorded(self) -> list[Path]:
        """The transforms that the sidecars of the preprocessed series name."""
        series = self._own(r"desc-preproc_bold\.nii(\.gz)?$")
        return [path for each in series for path in recorded_transforms(self.root, each)]

    def is_recorded(self, path: Path) -> bool:
        return path.name in {each.name for each in self.recorded}

    @property
    def motions(self) -> list[Path]:
        found = self._own(r"from-(orig|scanner)_to-(boldref|run)_.*xfm\.txt$")
        if not found:
            raise self._missing("from-orig_to-boldref_mode-image_desc-hmc_xfm.txt")
        return [each for (each,) in self._ranked([[each] for each in found])]

    @property
    def motion(self) -> Path:
        return self.motions[0]

    @property
    def is_before_23_2(self) -> bool:
        """Those versions resampled with ANTs' Lanczos kernel."""
        return "from-scanner" in self.motion.name

    @property
    def confounds(self) -> Path | None:
        return next(iter(self._own(r"desc-confounds_(timeseries|regressors)\.tsv$")), None)

    @property
    def reference(self) -> Path | None:
        found = self._own(r"desc-hmc_boldref\.nii(\.gz)?$")
        return next((each for each in found if not is_unfetched(each)), None)

    @property
    def anatomical_images(self) -> list[Path]:
        """Some that lie on the anatomy's own grid."""
        found = self._of_subject("anat", r"(desc-brain_mask|desc-preproc_T[12]w)\.nii(\.gz)?$")
        return [each for each in found if not (space_named(each) or is_unfetched(each))]

    def _ranked(self, routes: list[list[Path]]) -> list[list[Path]]:
        """The recorded ones first. The first must be at hand, and others are left out if not."""
        ranked = sorted(routes, key=lambda route: -sum(map(self.is_recorded, route)))
        for path in ranked[0]:
            require_content(path)
        return [route for route in ranked if not any(map(is_unfetched, route))]

    @cached_property
    def _to_templates(self) -> dict[str, list[Path]]:
        paths = self._of_subject("anat", r"_xfm\.h5$")
        names = {each.name for each in paths}
        elsewhere = [each for each in self.recorded if each.name not in names]
        # Unlike Path.is_file, this does not raise in a folder of another user.
        paths += filter(os.path.isfile, elsewhere)
        by_space: dict[str, list[Path]] = {}
        for path in dict.fromkeys(paths):
            found = entities_of(path.name)
            if found.get("from") in ANATOMICAL and found.get("to", "T1w") not in ANATOMICAL:
                by_space.setdefault(found["to"], []).append(path)
        return by_space

    @property
    def templates(self) -> list[str]:
        return list(self._to_templates)

    def usual_space(self) -> str:
        if len(self.templates) != 1:
            raise InputError(
                f"The regions' name does not say their space, and {self._subject} has transforms "
                f"to {listed(self.templates) or 'no template'}. Choose with `space`; T1w will do "
                "too."
            )
        return self.templates[0]

    def full_name(self, space: str) -> str:
        """A template's name with its cohort, where the subject was registered to only one."""
        cohorts = [each for each in self.templates if each.split("+")[0] == space]
        return cohorts[0] if len(cohorts) == 1 else space

    def _from_shared(self, level: str) -> list[Path]:
        found = self._of_subject("func", rf"from-{level}_{_TO_ANATOMY}_.*xfm\.txt$")
        sessions = (None, self._entities.get("ses"))
        return [each for each in found if entities_of(each.name).get("ses") in sessions]

    def _to_anatomy(self) -> list[list[Path]]:
        routes = [[each] for each in self._own(rf"{_FROM_RUN}_{_TO_ANATOMY}_.*xfm\.txt$")]
        for level in _SHARED:
            for first in self._own(rf"{_FROM_RUN}_to-{level}_.*xfm\.txt$"):
                routes += [[first, second] for second in self._from_shared(level)]
        if not routes:
            reference = "run" if "_to-run_" in self.motion.name else "boldref"
            raise self._missing(f"from-{reference}_to-T1w_mode-image_desc-coreg_xfm.txt")
        return routes

    def routes(self, space: str) -> list[list[Path]]:
        """Each way from the run to `space`, with its transforms in that order."""
        if space in RUN_SPACES:
            return [[]]
        if space in _SHARED and (found := self._own(rf"{_FROM_RUN}_to-{space}_.*xfm\.txt$")):
            return self._ranked([[each] for each in found])
        routes = self._to_anatomy()
        if space in ANATOMICAL:
            return self._ranked(routes)
        if space not in self._to_templates:
            name = f"{self._subject.name}_from-T1w_to-{space}_mode-image_xfm.h5"
            raise InputError(
                f"{self._subject / 'anat' / name} is missing; there are transforms to "
                f"{listed(self.templates) or 'no template'}. Use regions in such a space, or add "
                "this one to fMRIPrep's output spaces."
            )
        return self._ranked(
            [[*route, last] for last in self._to_templates[space] for route in routes]
        )

    def images(self, ending: str, space: str | None = None) -> list[Path]:
        """The run's volumes with this ending, in `space` or in any. The coarsest come first, and
        those that have not been fetched last."""

        def size(path: Path) -> float:
            return float("inf") if is_unfetched(path) else path.stat().st_size

        found = self._own(rf"_{ending}\.nii(\.gz)?$")
        if space is not None:
            found = [each for each in found if is_same_space(space_of(each), space)]
        return sorted(found, key=size)

    def field_maps(self, sidecar: Mapping[str, Any]) -> list[FieldMap]:
        """The subject's that may have been applied to the run, whose BIDS fields are `sidecar`."""
        by_prefix: dict[Path, list[Path]] = {}
        for path in self._of_subject("fmap", r"fmapid-.*desc-coeff[0-9]*_fieldmap\.nii(\.gz)?$"):
            by_prefix.setdefault(path.with_name(path.name.split("_desc-")[0]), []).append(path)
        others = "|".join((*ANATOMICAL, *_SHARED, *RUN_SPACES))
        transforms = self._own(rf"from-(boldref|run)_to-(?!({others})_)[^_]+_.*xfm\.txt$")
        found = []
        for transform in sorted(transforms, key=lambda each: not self.is_recorded(each)):
            name = _plain(entities_of(transform.name)["to"])
            prefixes = [each for each in by_prefix if entities_of(each.name)["fmapid"] == name]
            if not prefixes and self._may_be_used(transform):
                pattern = f"fmap/*fmapid-{name}_desc-coeff*_fieldmap.nii*"
                raise InputError(
                    f"{self._folder.parent / pattern} is missing, although {transform.name} refers "
                    "to it. Copy fMRIPrep's fmap folder too."
                )
            found += [self._field_map(each, by_prefix[each], transform, {}) for each in prefixes]
        if transforms:
            return found
        return [self._field_map(each, files, None, sidecar) for each, files in by_prefix.items()]

    def _may_be_used(self, transform: Path) -> bool:
        """An earlier call of fMRIPrep may have left a field map's transform behind."""
        if self.recorded:
            return self.is_recorded(transform)
        return "fieldmaps" not in self.flags.ignored

    def _field_map(
        self, prefix: Path, files: list[Path], transform: Path | None, sidecar: Mapping[str, Any]
    ) -> FieldMap:
        related = [each for each in _listing(prefix.parent) if f"{prefix.name}_" in each.name]
        fields: dict[str, Any] = {}
        for path in _matching(related, r"\.json$"):
            fields |= fields_of(path)
        if transform is None:
            named = map(_plain, texts_in(sidecar.get("B0FieldSource")))
            intended = [
                Path(each).name.split(".")[0] for each in texts_in(fields.get("IntendedFor"))
            ]
            is_for_run = "fieldmaps" not in self.flags.ignored and (
                entities_of(prefix.name)["fmapid"] in named or self.name.split(".")[0] in intended
            )
        else:
            is_for_run = self._may_be_used(transform)
        grids = _matching(related, r"desc-(epi|magnitude|preproc)_fieldmap\.nii(\.gz)?$")
        grid = next((each for each in grids if not is_unfetched(each)), None)
        return FieldMap(tuple(files), transform, grid, is_for_run, self._has_jacobian(fields))

    def _has_jacobian(self, fields: Mapping[str, Any]) -> bool:
        flags = self.flags
        if self.is_before_23_2 or "fmap-jacobian" in flags.ignored:
            return False
        if "fmap-jacobian" in flags.forced or 0 < (flags.version or 0) < _JACOBIAN_BY_KIND:
            return True
        sources = texts_in(fields.get("RawSources") or fields.get("Sources"))
        suffixes = [Path(each).name.split(".")[0].split("_")[-1] for each in sources]
        is_all_epi = len(suffixes) > 1 and set(suffixes) <= {"bold", "sbref"}
        return "epi" in suffixes or is_all_epi

    def files(self) -> list[Path]:
        """All that an audit of the run may read."""
        paths = [self.root / "dataset_description.json", *self._own(_READ), *self.anatomical_images]
        paths += [each for found in self._to_templates.values() for each in found]
        paths += [each for level in _SHARED for each in self._from_shared(level)]
        paths += self._of_subject("fmap", r"_fieldmap\.(nii|nii\.gz|json)$")
        if self._log:
            paths.append(self._log)
        return sorted({each for each in paths if each.is_file()})


def files_of_run(root: Path, name: str) -> list[Path]:
    """Every file of fMRIPrep's that an audit of the run called `name` may read."""
    try:
        return Derivatives(root, name).files()
    except (InputError, OSError):
        return []


def space_of(image: Path) -> str:
    """That of one of the run's volumes."""
    return space_named(image) or "boldref"


def is_same_space(one: str, other: str) -> bool:
    return one == other or any({one, other} <= set(names) for names in (ANATOMICAL, RUN_SPACES))


def _plain(identifier: str) -> str:
    """A field map's identifier as it stands in file names."""
    return re.sub(r"[^A-Za-z0-9]", "", identifier)


def _listing(folder: Path) -> list[Path]:
    """With links to nothing, but without the hidden files that macOS adds to a copy."""
    paths = sorted(folder.iterdir()) if folder.is_dir() else []
    return [each for each in paths if not each.name.startswith(".")]


def _matching(paths: Iterable[Path], pattern: str) -> list[Path]:
    return [each for each in paths if re.search(pattern, each.name)]
