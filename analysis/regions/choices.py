"""The sets of regions that the settings ask for, and what each is called in the outputs."""

import os
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.spatialimages import SpatialImage

from ammust import InputError, Space
from ammust.arrays import Array
from analysis.files.bids import entities_of, space_named
from analysis.files.tables import listed
from analysis.regions.atlas_files import (
    holds_maps,
    labels_in,
    open_atlas,
    read_maps,
    volume_shape,
)
from analysis.regions.placement import REGISTER, Regions, from_atlas, from_spheres
from analysis.settings.regions import RegionSettings
from recon.data.geometry import Geometry

# Those of a BIDS file's entities that tell the atlases of one space apart.
_NAMING_ENTITIES = ("atlas", "seg", "scale", "desc")
_OWN_SPACES = ("T1w", "T2w", "anat", "fsnative", "boldref", "func", "orig", "individual")


@dataclass(frozen=True, eq=False)
class ChosenAtlas:
    """`label` is the NAME of atlas-NAME in its outputs. A lone atlas has none unless given one."""

    label: str | None
    atlas: str | Path | SpatialImage
    names: str | Path | None = None


def atlases_of(settings: RegionSettings) -> tuple[ChosenAtlas, ...]:
    """No file is read."""
    given = _with_labels(settings.atlas, "atlas")
    tables = _with_labels(settings.atlas_names, "atlas_names")
    if tables and not given:
        raise InputError("`atlas_names` names the labels of an atlas. Give one with `atlas`.")
    labels = [
        label or _label_of(atlas, number) for number, (label, atlas) in enumerate(given, start=1)
    ]
    # Some file systems do not tell capitals from small letters.
    counts = Counter(label.lower() for label in labels)
    if repeated := [label for label in labels if counts[label.lower()] > 1]:
        raise InputError(
            f"Several atlases would be called {repeated[0]}. Give each `atlas` a name of its own, "
            "as NAME=FILE."
        )
    names = _tables_by_label(tables, labels)
    is_alone = len(given) == 1 and given[0][0] is None
    return tuple(
        ChosenAtlas(None if is_alone else label, atlas, names.get(label))
        for label, (_, atlas) in zip(labels, given, strict=True)
    )


def _with_labels(value: Any, setting: str) -> list[tuple[str | None, Any]]:
    """From one item, a list, or a mapping from names. Text may be NAME=FILE."""
    if value is None:
        return []
    if isinstance(value, Mapping):
        items: list[tuple[str | None, Any]] = [(str(key), each) for key, each in value.items()]
    else:
        items = list(map(_split, value if isinstance(value, list | tuple) else [value]))
    for label, each in items:
        if not isinstance(each, str | os.PathLike | SpatialImage):
            raise InputError(f"`{setting}` cannot be a {type(each).__name__}. Give a file.")
        if label is not None and not re.fullmatch("[A-Za-z0-9]+", label):
            raise InputError(
                f"An atlas cannot be called {label!r}. As in BIDS, use only letters and digits."
            )
    return items


def _split(item: Any) -> tuple[str | None, Any]:
    found = re.fullmatch(r"([^=/\\]+)=(.+)", item) if isinstance(item, str) else None
    if found is None or os.path.lexists(item):
        return None, item
    return found[1], Path(found[2]).expanduser()


def _label_of(atlas: Any, number: int) -> str:
    if isinstance(atlas, SpatialImage):
        return str(number)
    name = Path(atlas).name
    entities = entities_of(name)
    if "atlas" in entities or "seg" in entities:
        name = "".join(entities.get(key, "") for key in _NAMING_ENTITIES)
    name = re.sub(r"(?i)(_dseg|_probseg)?\.(nii|img|hdr|mgz|mgh)(\.gz)?$", "", name)
    return re.sub("[^A-Za-z0-9]", "", name) or str(number)


def _tables_by_label(tables: list[tuple[str | None, Any]], labels: list[str]) -> dict[str, Any]:
    if tables and len(tables) == len(labels) and not any(label for label, _ in tables):
        return {label: table for label, (_, table) in zip(labels, tables, strict=True)}
    by_label = {label: table for label, table in tables if label in labels}
    if len(by_label) < len(tables):
        raise InputError(
            "It is not clear which atlas each `atlas_names` belongs to. Give one for each atlas, "
            f"in their order, or give each as NAME=FILE, where NAME is one of {listed(labels)}."
        )
    return by_label


def space_of_regions(settings: RegionSettings) -> str | None:
    """The space that the names of their files state."""
    files = [each.atlas for each in atlases_of(settings)] or [settings.spheres]
    stated = (space_named(each) for each in files if isinstance(each, str | Path))
    spaces = list(dict.fromkeys(filter(None, stated)))
    if len(spaces) > 1:
        raise InputError(
            f"The atlases lie in different spaces: {listed(spaces)}. Audit the atlases of each "
            "space apart."
        )
    return spaces[0] if spaces else None


def check_same_subject(settings: RegionSettings, run_name: str) -> None:
    """One subject's regions fit another only in a template's space."""
    subject = entities_of(run_name).get("sub")
    if subject is None or settings.regions_aligned:
        return
    for each in atlases_of(settings):
        if not isinstance(each.atlas, str | Path):
            continue
        entities = entities_of(Path(each.atlas).name)
        owner = entities.get("sub", subject)
        if owner.lstrip("0") != subject.lstrip("0") and entities.get("space", "T1w") in _OWN_SPACES:
            raise InputError(
                f"{Path(each.atlas).name} lies in the space of sub-{owner}, and the run is of "
                f"sub-{subject}. Give each subject their own atlas, or one in a template's space. "
                "If it is meant for all, take the subject out of its name."
            )


def first_atlas_extent(settings: RegionSettings) -> tuple[SpatialImage, Array] | None:
    """The image, and its voxels that belong to any region."""
    atlases = atlases_of(settings)
    if not atlases:
        return None
    image, title = open_atlas(atlases[0].atlas)
    if not holds_maps(image):
        return image, labels_in(image, title) != 0
    extent = np.zeros(volume_shape(image), bool)
    extent.flat[read_maps(image, title).indices] = True
    return image, extent


def region_sets(
    settings: RegionSettings, space: Space, geometry: Geometry, is_registered: bool = False
) -> tuple[Regions, ...]:
    atlases = atlases_of(settings)
    if atlases and settings.spheres is not None:
        raise InputError("Give regions as either `atlas` or `spheres`, not both.")
    if settings.radius is not None and settings.spheres is None:
        raise InputError("`radius` is that of spheres. Give their centres with `spheres`.")
    sets = [
        replace(from_atlas(each.atlas, each.names, space, geometry), label=each.label)
        for each in atlases
    ]
    if settings.spheres is not None:
        sets.append(from_spheres(settings.spheres, settings.radius, space, geometry))
    if settings.all_regions and not sets:
        raise InputError("`all_regions` keeps the regions of an atlas. Give one with `atlas`.")
    if settings.regions_aligned:
        note = "The regions are taken to lie in this run's coordinates, on the user's word."
        return tuple(
            replace(each, assumptions=(*each.assumptions, note), by_position=False) for each in sets
        )
    for each in sets:
        if each.template_sign and not is_registered:
            raise InputError(
                f"The regions seem to lie in a template's space: {each.template_sign}. The run is "
                f"in the scanner's, so they would be the wrong tissue. {REGISTER}"
            )
    return tuple(sets)
