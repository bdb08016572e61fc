"""The options for an audit of finished images."""

from typing import Annotated

from typer import Option


class ImageOptions:
    phase_encoding: Annotated[
        str | None,
        Option(
            "--phase-encoding",
            metavar="i|j|k|AP",
            help="For a NIfTI series: its phase-encoding axis, where no sidecar gives it.",
        ),
    ] = None
