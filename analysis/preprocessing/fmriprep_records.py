"""What fMRIPrep wrote down about its own work. A record that is missing or damaged says nothing."""

import json
import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Flags:
    """The major version, and the values of `--force`, `--ignore` and
    `--fallback-total-readout-time`."""

    version: int | None
    forced: tuple[str, ...]
    ignored: tuple[str, ...]
    readout_time: Any


def fields_of(path: Path) -> dict[str, Any]:
    try:
        text = path.read_text("utf-8-sig")
        fields = tomllib.loads(text) if path.suffix == ".toml" else json.loads(text)
    except (OSError, ValueError):
        return {}
    return fields if isinstance(fields, dict) else {}


def texts_in(value: Any) -> tuple[str, ...]:
    """A field that holds one text or a list of them."""
    values = value if isinstance(value, list) else [value]
    return tuple(each for each in values if isinstance(each, str))


def sidecar_of(image: Path) -> Path:
    return image.with_name(re.sub(r"\.nii(\.gz)?$", ".json", image.name))


def last_log(subject: Path, session: Path) -> Path | None:
    """The folders of fMRIPrep's calls are named by their time. From version 25.2 they may lie
    under the run's `session`, or under a folder that is named for several sessions."""
    pattern = "log/*/fmriprep.toml"
    several = [each for each in subject.glob("ses-*") if not (each / "func").exists()]
    logs = [log for folder in (subject, session, *several) for log in folder.glob(pattern)]
    return max(logs, key=lambda each: each.parent.name, default=None)


def flags_of(root: Path, log: Path | None) -> Flags:
    configuration = fields_of(log) if log else {}
    workflow = _section(configuration.get("workflow"))
    makers = fields_of(root / "dataset_description.json").get("GeneratedBy")
    maker = _section(makers[0] if isinstance(makers, list) and makers else None)
    stated = _section(configuration.get("environment")).get("version") or maker.get("Version")
    major = re.match(r"v?([0-9]+)\.", str(stated))
    return Flags(
        int(major[1]) if major else None,
        texts_in(workflow.get("force")),
        texts_in(workflow.get("ignore")),
        workflow.get("fallback_total_readout_time"),
    )


def recorded_transforms(root: Path, series: Path) -> list[Path]:
    """Those among the `Sources` of a preprocessed series. They may lie in another dataset, as
    when the anatomy was processed first, and need not exist."""
    links = _section(fields_of(root / "dataset_description.json").get("DatasetLinks"))
    paths = []
    for source in texts_in(fields_of(sidecar_of(series)).get("Sources")):
        if not re.search(r"_xfm\.(txt|h5|mat)$", source):
            continue
        uri = re.fullmatch(r"bids:([^:]*):(.*)", source)
        dataset, relative = uri.groups() if uri else ("", source)
        folder = str(links.get(dataset, "")).removeprefix("file://")
        paths.append(root / folder / relative)
    return paths


def _section(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}
