"""`ammust audit` on a NIfTI series."""

from pathlib import Path

from ammust import InputError
from analysis.cli.declaring import Options


def is_image(path: Path) -> bool:
    return path.name.lower().endswith((".nii", ".nii.gz"))


def audit_image(options: Options) -> None:
    raise InputError(f"{options.source.name} holds images. Give the raw data of the run.")
