"""One run's files among fMRIPrep's results."""

import json
import re
from dataclasses import dataclass
from pathlib import Path

from ammust import InputError
from analysis.files.bids import entities_of
from analysis.files.tables import listed

_OF_THE_RUN = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run")
_ANATOMICAL = ("T1w", "anat", "T2w")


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

    def _own(self, pattern: str) -> list[Path]:
        def is_own(path: Path) -> bool:
            found = entities_of(path.name)
            is_same = all(found.get(key) == self._entities.get(key) for key in _OF_THE_RUN)
            return is_same and found.get("echo") in (None, self._entities.get("echo"))

        return [
            each
            for each in sorted(self._folder.iterdir())
            if re.search(pattern, each.name) and is_own(each)
        ]

    def _needed(self, pattern: str, usual: str) -> Path:
        if found := self._own(pattern):
            return found[0]
        stem = "_".join(
            f"{key}-{self._entities[key]}" for key in _OF_THE_RUN if key in self._entities
        )
        raise InputError(
            f"{self._folder / f'{stem}_{usual}'} is missing. Run fMRIPrep 22.1 or later on this "
            "run."
        )

    @property
    def motion(self) -> Path:
        return self._needed(
            r"from-(orig|scanner)_to-boldref_.*xfm\.txt$",
            "from-orig_to-boldref_mode-image_desc-hmc_xfm.txt",
        )

    @property
    def confounds(self) -> Path | None:
        return next(iter(self._own(r"desc-confounds_(timeseries|regressors)\.tsv$")), None)

    @property
    def reference(self) -> Path | None:
        return next(iter(self._own(r"desc-hmc_boldref\.nii")), None)

    def _to_templates(self) -> dict[str, Path]:
        """Those of the run's own session come last, and so win."""
        paths = [
            *sorted(self._subject.glob("ses-*/anat/*_xfm.h5")),
            *self._subject.glob("anat/*_xfm.h5"),
        ]
        paths += self._folder.parent.glob("anat/*_xfm.h5")
        named = ((entities_of(each.name), each) for each in paths)
        return {found["to"]: each for found, each in named if found.get("from") in _ANATOMICAL}

    def usual_space(self) -> str:
        if len(spaces := list(self._to_templates())) != 1:
            raise InputError(
                f"The regions' name does not say their space, and {self._subject} has transforms "
                f"to {listed(spaces) or 'no template'}. Choose with `space`; T1w will do too."
            )
        return spaces[0]

    def transforms(self, space: str) -> list[Path]:
        """From the run to `space`, in that order."""
        coregistration = self._needed(
            r"from-(boldref|scanner)_to-(T1w|anat|T2w)_.*xfm\.txt$",
            "from-boldref_to-T1w_mode-image_desc-coreg_xfm.txt",
        )
        if space in _ANATOMICAL:
            return [coregistration]
        if space not in (known := self._to_templates()):
            usual = (
                self._subject
                / "anat"
                / f"{self._subject.name}_from-T1w_to-{space}_mode-image_xfm.h5"
            )
            raise InputError(
                f"{usual} is missing; there are transforms to "
                f"{listed(list(known)) or 'no template'}. Use regions in such a space, or add this "
                "one to fMRIPrep's output spaces."
            )
        return [coregistration, known[space]]

    def in_space(self, space: str, ending: str) -> Path | None:
        """The coarsest, where there are several resolutions."""
        found = self._own(rf"_space-{space}_(.*_)?{ending}\.nii(\.gz)?$")
        return min(found, key=lambda each: each.stat().st_size, default=None)

    def field_map(self) -> tuple[Path, list[Path], bool] | None:
        """The transform to it, its B-spline coefficients, and whether its Jacobian was applied."""
        if not (found := self._own(r"from-boldref_to-(?!T1w|anat|T2w)[^_]+_.*xfm\.txt$")):
            return None
        name = re.sub(r"[^A-Za-z0-9]", "", entities_of(found[0].name)["to"])
        pattern = f"fmap/*fmapid-{name}_desc-coeff*_fieldmap.nii*"
        if not (
            levels := sorted(self._folder.parent.glob(pattern))
            or sorted(self._subject.rglob(pattern))
        ):
            raise InputError(
                f"{self._folder.parent / pattern} is missing, although {found[0].name} refers to "
                "it."
            )
        described = " ".join(
            each.read_text() for each in levels[0].parent.glob(f"*fmapid-{name}_*.json")
        )
        return found[0], levels, self._version() < 25 or "_epi." in described

    def _version(self) -> int:
        try:
            [first, *_] = json.loads((self.root / "dataset_description.json").read_text())[
                "GeneratedBy"
            ]
            return int(first["Version"].split(".")[0])
        except (OSError, ValueError, KeyError, TypeError):
            return 25
