"""From images and an operator to answers: maps, NIfTI files, plots and the report."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from analysis.auditing import Audit, audit
    from analysis.comparison.comparing import compare
    from analysis.comparison.result import Comparison
    from analysis.connectivity.pipeline import Pipeline
    from analysis.connectivity.seeds import SeedMaps
    from analysis.images.estimate import ImageAudit, audit_image
    from analysis.output.saved import SavedAudit, load
    from analysis.studies.running import Study, study

__all__ = [
    "Audit",
    "Comparison",
    "ImageAudit",
    "Pipeline",
    "SavedAudit",
    "SeedMaps",
    "Study",
    "audit",
    "audit_image",
    "compare",
    "load",
    "study",
]
# Imported at first use, so that `ammust --help` does not wait for NumPy.
_MODULES = {
    "Audit": "analysis.auditing",
    "audit": "analysis.auditing",
    "Comparison": "analysis.comparison.result",
    "compare": "analysis.comparison.comparing",
    "ImageAudit": "analysis.images.estimate",
    "audit_image": "analysis.images.estimate",
    "SavedAudit": "analysis.output.saved",
    "Pipeline": "analysis.connectivity.pipeline",
    "load": "analysis.output.saved",
    "SeedMaps": "analysis.connectivity.seeds",
    "Study": "analysis.studies.running",
    "study": "analysis.studies.running",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'analysis' has no attribute {name!r}")
    return getattr(import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return __all__
