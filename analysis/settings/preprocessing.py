"""The settings of the spatial steps."""

from collections.abc import Sequence
from pathlib import Path

from analysis.settings.declaring import group, setting


@group
class PreprocessingSettings:
    """Motion, registration and fMRIPrep"""

    fmriprep: str | Path | None = setting(
        None, "DIR", "fMRIPrep's results: this run's transforms, confounds and mask.", kind=Path
    )
    space: str | None = setting(
        None,
        "NAME",
        "The space of the regions, such as MNI152NLin2009cAsym or T1w, where their name does not "
        "say.",
    )
    realign: bool = setting(False, "", "Estimate head motion, and correct it.")
    motion: str | Path | None = setting(
        None, "FILE", "Each frame's motion, from fMRIPrep, MCFLIRT, AFNI or SPM.", kind=Path
    )
    transform: Sequence[str | Path] = setting(
        (),
        "FILE",
        "From the run towards the space of the regions and seeds. Repeat it in that order.",
        kind=list[str],
    )
    interpolation: str = setting("cubic", "cubic|linear|nearest", "How frames are resampled.")
    smooth: float = setting(
        0.0, "MM", "FWHM of Gaussian smoothing of the magnitudes, after resampling."
    )
