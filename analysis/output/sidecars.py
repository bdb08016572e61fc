"""JSON files, and the BIDS fields of a series."""

import json
from pathlib import Path
from typing import Any

import ammust
from analysis.reconstruction import Reconstruction


def write_json(path: Path, content: dict[str, Any]) -> None:
    path.write_text(
        json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n", "utf-8"
    )


def write_sidecars(folder: Path, stem: str, reconstruction: Reconstruction) -> None:
    scan = reconstruction.scan
    for part, units in (("mag", "arbitrary"), ("phase", "rad")):
        sidecar = {
            "RepetitionTime": scan.repetition_time,
            "Units": units,
            "ParallelReductionFactorInPlane": scan.reduction,
            "PhaseEncodingAxis": "j",
            "ReconstructionMethod": reconstruction.model.method.name,
            "GeneratedBy": [{"Name": "ammust", "Version": ammust.__version__}],
        }
        known = {key: value for key, value in sidecar.items() if value is not None}
        write_json(folder / f"{stem}_part-{part}_bold.json", known)
