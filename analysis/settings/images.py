"""The settings that describe a NIfTI series."""

from analysis.settings.declaring import group, image_setting


@group
class ImageSettings:
    """The protocol"""

    phase_encoding: str | None = image_setting(
        None, "i|j|k|AP", "For a NIfTI series: its phase-encoding axis, where no sidecar gives it."
    )
