"""The groups of an audit's settings, in the order in which help shows them."""

from collections.abc import Sequence
from typing import Any

from analysis.settings.cleaning import PipelineSettings as PipelineSettings
from analysis.settings.declaring import group, setting
from analysis.settings.images import ImageSettings as ImageSettings
from analysis.settings.preprocessing import PreprocessingSettings as PreprocessingSettings
from analysis.settings.raw import ArraySettings as ArraySettings
from analysis.settings.raw import CorrectionSettings as CorrectionSettings
from analysis.settings.raw import LayoutSettings as LayoutSettings
from analysis.settings.raw import MethodChoice as MethodChoice
from analysis.settings.raw import MethodSettings as MethodSettings
from analysis.settings.raw import OwnStepSettings as OwnStepSettings
from analysis.settings.raw import ReplicaSettings as ReplicaSettings
from analysis.settings.raw import SmoothingSettings as SmoothingSettings
from analysis.settings.raw import UndersamplingSettings as UndersamplingSettings
from analysis.settings.regions import RegionSettings as RegionSettings
from analysis.settings.task import TaskSettings as TaskSettings


@group
class SeedSettings:
    """Seeds"""

    seed_voxel: Sequence[Any] = setting(
        (), "I,J,K", "A seed at indices of the written NIfTI. Repeatable.", kind=list[str]
    )
    seed_mm: Sequence[Any] = setting(
        (), "X,Y,Z", "A seed in RAS mm, in the space of the regions. Repeatable.", kind=list[str]
    )


@group
class SliceSignalSettings:
    """Multiband (SMS)"""

    remove_slice_signal: bool = setting(
        False,
        "",
        "Take the signal that simultaneous slices share out of the corrected connectivity.",
    )


@group
class ProtocolSettings:
    """The protocol"""

    accelerate: float = setting(
        1,
        "R",
        "Raw data: keep every R-th line of full sampling. NIfTI: the in-plane acceleration, if "
        "above 1. The audit goes by it, and warns if the data disagree.",
    )
    tr: float | None = setting(None, "SECONDS", "Time between frames.")
    multiband: int | None = setting(None, "N", "Slices excited together.")
    caipi_shift: str | None = setting(
        None, "1/3", "Shift from band to band, as a share of the field of view."
    )


SCAN = (ProtocolSettings, CorrectionSettings, UndersamplingSettings, ArraySettings, LayoutSettings)
METHOD = (MethodChoice, MethodSettings)
RECONSTRUCTION = (*METHOD, OwnStepSettings, SmoothingSettings, *SCAN)
AUDIT = (
    RegionSettings,
    PreprocessingSettings,
    PipelineSettings,
    TaskSettings,
    SliceSignalSettings,
    SeedSettings,
    ImageSettings,
    *RECONSTRUCTION,
    ReplicaSettings,
)
