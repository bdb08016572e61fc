"""The settings of a study's runs as plain values, which a table may set and a worker receives."""

import hashlib
import os
import re
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.spatialimages import SpatialImage

from ammust import CoilCovariance, InputError
from analysis.files.tables import is_number, write_table
from analysis.regions.choices import atlases_of
from analysis.settings.audit import DECLARED, Settings
from analysis.settings.declaring import Declared, given
from analysis.sources.applicable import applies_to, kind_of
from recon.calibration import noise_estimators, sensitivities

# By the names in `Settings`, without those that have their default.
Values = dict[str, Any]
_NAMED_SOURCES = ("auto", *noise_estimators.ESTIMATORS, *sensitivities.ESTIMATORS)
_ENDINGS = {"spheres": ".tsv", "confounds": ".tsv", "noise": ".npy", "maps": ".npy"}
_SWITCH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def parsed(option: Declared, text: str) -> Any:
    """Semicolons separate the values of a repeatable option."""
    if option.is_repeatable:
        return [each.strip() for each in text.split(";") if each.strip()]
    if option.kind not in (bool, int, float):
        return text
    if option.kind is bool and text.lower() in _SWITCH:
        return _SWITCH[text.lower()]
    if option.kind is not bool and is_number(text):
        value = float(text.replace(",", ".").replace("−", "-"))
        if option.kind is float or value.is_integer():
            return option.kind(value)
    wanted = {bool: "true or false", int: "a whole number", float: "a number"}[option.kind]
    raise InputError(f"`{option.name}` takes {wanted}, not {text[:40]!r}.")


def plain_values(settings: Settings, folder: Path) -> Values:
    """What was given in memory is written into `folder`, where workers find it."""
    values = {}
    for name, value in given(settings, Settings).items():
        option = DECLARED[name]
        if option.is_repeatable and isinstance(value, Mapping):
            values[name] = [
                f"{key}={_as_text(option, each, folder)}" for key, each in value.items()
            ]
        elif option.is_repeatable:
            several = value if isinstance(value, list | tuple) else [value]
            values[name] = [_as_text(option, each, folder) for each in several]
        else:
            values[name] = parsed(option, _as_text(option, value, folder))
    # Several images in memory are called by their number, and not after their stored files.
    for at, each in enumerate(atlases_of(settings)):
        if each.label and isinstance(each.atlas, SpatialImage):
            values["atlas"][at] = f"{each.label}={_stored('atlas', each.atlas, folder)}"
    return values


def _as_text(option: Declared, value: Any, folder: Path) -> str:
    if "FILE" in option.metavar and not isinstance(value, str | Path):
        return str(_stored(option.name, value, folder))
    if callable(value):
        raise InputError(
            f"A study cannot pass a function or an operator as `{option.name}` to its workers. "
            "Audit each run with `analysis.audit_run`."
        )
    return str(value)


def _stored(name: str, value: Any, folder: Path) -> Path:
    """Named by its content, so that a study resumes only with the same values."""
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, name + _ENDINGS.get(name, ".nii"))
        if isinstance(value, SpatialImage):
            nib.save(value, path)
        elif name == "spheres":
            points = np.array(
                list(value.values()) if isinstance(value, Mapping) else value, ndmin=2
            )
            names = value if isinstance(value, Mapping) else range(1, len(points) + 1)
            write_table(
                path, ["name", *"xyz"], ([n, *p] for n, p in zip(names, points, strict=True))
            )
        elif name == "confounds":
            np.savetxt(path, value, delimiter="\t")
        elif path.suffix == ".npy":
            np.save(
                path,
                value.to_real() if isinstance(value, CoilCovariance) else value,
                allow_pickle=False,
            )
        elif np.ndim(value) in (2, 3):
            nib.save(nib.Nifti1Image(np.asarray(value, float).T, None), path)
        else:
            raise InputError(f"A study cannot pass this `{name}` to its workers. Give a file.")
        content = path.read_bytes()
    folder.mkdir(parents=True, exist_ok=True)
    stored = folder / f"{name}-{hashlib.sha256(content).hexdigest()[:12]}{path.suffix}"
    stored.write_bytes(content)
    return stored


def settings_from(values: Mapping[str, Any], base: Path, common: Values) -> Values:
    """`values` over `common`. Files are found from `base`, so that any worker can open them."""
    merged = common | {
        name: _anchored(DECLARED[name], value, base) for name, value in values.items()
    }
    return {name: value for name, value in merged.items() if not DECLARED[name].is_default(value)}


def suited(values: Values, source: Path) -> Values:
    """One command may serve raw data and NIfTI series. Each takes the settings that it has."""
    kinds = (None, kind_of(source))
    return {name: value for name, value in values.items() if applies_to(name, value) in kinds}


def file_in(value: object) -> Path | None:
    """The file that an anchored value names, as in FILE, FILE:VARIABLE or SETTING=FILE."""
    text = re.sub(r"^\w+=", "", value) if isinstance(value, str) else ""
    return _file_at(Path(text)) if Path(text).is_absolute() else None


def folder_in(value: object) -> Path | None:
    is_folder = isinstance(value, str) and Path(value).is_absolute() and os.path.isdir(value)  # noqa: PTH112
    return Path(str(value)) if is_folder else None


def without_folders(settings: Values, keep_folders: bool = False) -> Values:
    """With each file by its name alone, and each folder too unless `keep_folders`."""

    def shortened(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(shortened, value))
        path = file_in(value) or (None if keep_folders else folder_in(value))
        return value.replace(os.path.join(path.parent, ""), "", 1) if path else value  # noqa: PTH118

    return {name: shortened(value) for name, value in settings.items()}


def values_in(settings: Values) -> Iterator[tuple[str, Any]]:
    for name, value in sorted(settings.items()):
        for each in value if isinstance(value, list) else [value]:
            yield name, each


def _anchored(option: Declared, value: Any, base: Path) -> Any:
    if option.name == "method_settings" and value:
        parts = (each.partition("=") for each in value)
        return [key + equals + _anchored_if_file(text, base) for key, equals, text in parts]
    if option.name in ("atlas", "atlas_names") and isinstance(value, list):
        return [_anchored_with_name(each, base) for each in value]
    if option.name == "transform":
        return [str(absolute(base / Path(each).expanduser())) for each in value]
    if value is not None and option.kind is Path:
        return str(absolute(base / Path(value).expanduser()))
    if isinstance(value, str) and re.search("FILE|TABLE", option.metavar):
        return _anchored_if_file(value, base)
    return (list(value) or None) if isinstance(value, list | tuple) else value


def _anchored_with_name(text: str, base: Path) -> str:
    """FILE, or NAME=FILE."""
    name = re.match(r"\w+=", text)
    prefix = name[0] if name and not (base / text).exists() else ""
    return prefix + str(absolute(base / Path(text.removeprefix(prefix)).expanduser()))


def _anchored_if_file(text: str, base: Path) -> str:
    path = absolute(base / os.path.expanduser(text))  # noqa: PTH111
    has_ending = re.search(r"\.[A-Za-z]\w*(:[\w.]+)?$", text)
    is_file = text not in _NAMED_SOURCES and (has_ending or _file_at(path))
    return str(path) if is_file else text


def _file_at(path: Path) -> Path | None:
    candidates = (str(path), str(path).rpartition(":")[0], f"{path}.cfl")
    return next((Path(each) for each in candidates if os.path.isfile(each)), None)  # noqa: PTH113


def absolute(path: Path) -> Path:
    """The file keeps its name, also where it is a link, as in a DataLad dataset."""
    return path.resolve() if path.is_dir() else path.parent.resolve() / path.name
