"""From images and an operator to answers: maps, NIfTI files, plots and the report."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from analysis.api.activation import Activation
    from analysis.api.auditing import Audit, audit
    from analysis.api.images import ImageAudit, audit_image
    from analysis.api.nifti import to_nifti
    from analysis.api.running import audit_run
    from analysis.api.saved import SavedAudit, load
    from analysis.api.seeds import SeedMaps
    from analysis.comparison.comparing import compare
    from analysis.comparison.result import Comparison
    from analysis.noise.model import NoiseModel, register_noise
    from analysis.settings.audit import Settings
    from analysis.studies.bids_app import bids
    from analysis.studies.running import Study, study
    from analysis.timeseries.pipeline import Pipeline

__all__ = [
    "Activation",
    "Audit",
    "Comparison",
    "ImageAudit",
    "NoiseModel",
    "Pipeline",
    "SavedAudit",
    "SeedMaps",
    "Settings",
    "Study",
    "audit",
    "audit_image",
    "audit_run",
    "bids",
    "compare",
    "load",
    "register_noise",
    "study",
    "to_nifti",
]

# Imported at first use, so that `ammust --help` does not wait for NumPy.
_MODULES = {
    "api.activation": ("Activation",),
    "api.auditing": ("Audit", "audit"),
    "api.images": ("ImageAudit", "audit_image"),
    "api.nifti": ("to_nifti",),
    "api.running": ("audit_run",),
    "api.saved": ("SavedAudit", "load"),
    "api.seeds": ("SeedMaps",),
    "comparison.comparing": ("compare",),
    "comparison.result": ("Comparison",),
    "noise.model": ("NoiseModel", "register_noise"),
    "settings.audit": ("Settings",),
    "studies.bids_app": ("bids",),
    "studies.running": ("Study", "study"),
    "timeseries.pipeline": ("Pipeline",),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"analysis.{module}"), name)
    raise AttributeError(f"module 'analysis' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
