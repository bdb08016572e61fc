"""The settings that choose the regions."""

from pathlib import Path
from typing import Any

from analysis.settings.declaring import group, setting


@group
class RegionSettings:
    """Regions of interest (ROIs)"""

    atlas: Any = setting(
        None, "FILE", "A label image, on the run's grid or in a template's space.", kind=Path
    )
    atlas_names: str | Path | None = setting(
        None, "FILE", "A table of the labels' names.", kind=Path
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
