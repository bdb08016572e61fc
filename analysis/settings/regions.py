"""The settings that choose the regions."""

from pathlib import Path
from typing import Any

from analysis.settings.declaring import group, setting


@group
class RegionSettings:
    """Regions of interest (ROIs)"""

    atlas: Any = setting(
        None,
        "[NAME=]FILE",
        "A label image or 4D maps, on the run's grid or in a template's space. Repeatable.",
        kind=list[str],
    )
    atlas_names: Any = setting(
        None, "[NAME=]FILE", "A table of the regions' names, for each atlas.", kind=list[str]
    )
    spheres: Any = setting(
        None, "FILE", "A table of regions' centres: x, y, z (RAS mm), name.", kind=Path
    )
    radius: float | None = setting(None, "MM", "The radius of the spheres.")
    regions_aligned: bool = setting(
        False,
        "",
        "Insist that the regions lie in this run's coordinates, whatever their file suggests.",
    )
    all_regions: bool = setting(
        False, "", "Keep every region in the matrices, with n/a for those without data."
    )
