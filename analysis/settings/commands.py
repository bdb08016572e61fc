"""The settings that belong to one command, and not to an audit."""

from collections.abc import Sequence
from dataclasses import MISSING
from pathlib import Path

from analysis.settings.declaring import group, setting
from analysis.settings.simulation import ComparedProtocols as ComparedProtocols
from analysis.settings.simulation import SimulationSettings as SimulationSettings


@group
class Input:
    """Input"""

    source: Path = setting(
        MISSING, "INPUT", "ISMRMRD, Siemens twix, fastMRI, NumPy, MATLAB or BART file.", "INPUT"
    )


@group
class AnyInput:
    """Input"""

    source: Path = setting(
        MISSING,
        "INPUT",
        "A BOLD series as NIfTI, before any resampling; or raw data: a Siemens twix, ISMRMRD, "
        "fastMRI, NumPy, MATLAB or BART file.",
        "INPUT",
    )


@group
class Output:
    """Output"""

    output: Path = setting(MISSING, "DIR", "Folder for the results.", "-o --output")
    overwrite: bool = setting(False, "", "Replace earlier results.")


@group
class DemoOutput:
    """Output"""

    output: Path = setting(Path("ammust-demo"), "DIR", "Folder for the results.", "-o --output")
    overwrite: bool = setting(False, "", "Replace earlier results.")


@group
class SavedFolder:
    """Input"""

    folder: Path = setting(MISSING, "DIR", "An audit's folder, or its model file.", "DIR")


@group
class AsJson:
    """Output"""

    as_json: bool = setting(False, "", "Answer in JSON.", "--json")


@group
class ManyRuns:
    """Many runs"""

    workers: int | None = setting(
        None, "N", "Runs at a time; by default one for each core and 4 GB of memory."
    )
    n_cpus: int | None = setting(
        None, "N", "Cores for all runs together; by default all.", "--nprocs --n_cpus --n-cpus"
    )
    group_by: str | None = setting(
        None,
        "COLUMN",
        "Compare the groups in this column of the table or participants.tsv, such as site.",
    )
    scheduler: str | None = setting(None, "ADDRESS", "Use the workers of this Dask scheduler.")


@group
class BidsSettings:
    """The dataset"""

    source: Path = setting(MISSING, "BIDS_DIR", "A BIDS dataset.", "BIDS_DIR")
    output: Path = setting(MISSING, "OUT_DIR", "Folder for the results. It resumes.", "OUT_DIR")
    level: str = setting(
        MISSING, "participant|group", "Audit runs, or sum up those that are audited.", "LEVEL"
    )
    participant_label: Sequence[str] = setting(
        (),
        "LABEL ...",
        "Only these subjects, with or without sub-.",
        "--participant_label --participant-label",
        kind=list[str],
    )
    session_label: Sequence[str] = setting(
        (), "LABEL ...", "Only these sessions, with or without ses-.", kind=list[str]
    )
    more_labels: Sequence[str] = setting((), "", "", "MORE", kind=list[str])
    bids_filter_file: Path | None = setting(
        None, "FILE", "JSON with the entities of the runs to audit, under the key bold."
    )
    skip_bids_validator: bool = setting(
        False,
        "",
        "Accepted as by other BIDS Apps. AMMUST runs no validator.",
        "--skip-bids-validation --skip_bids_validator --skip-bids-validator",
    )
    overwrite: bool = setting(False, "", "Audit finished runs again.")


@group
class NullSettings:
    """The series"""

    output: Path = setting(MISSING, "FILE.nii.gz", "The series to write.", "-o --output")
    frames: int | None = setting(None, "N", "Its length; by default that of the run.")
    random_seed: int = setting(0, "N", "Seed of the random numbers.")
    overwrite: bool = setting(False, "", "Replace earlier results.")


@group
class StudySettings:
    """The study"""

    source: Path = setting(
        MISSING,
        "DIR|TABLE",
        "A folder of runs, or a table with a column 'input' and columns of options.",
        "DIR|TABLE",
    )
    output: Path = setting(
        MISSING, "DIR", "Folder for the results. A study resumes.", "-o --output"
    )
    overwrite: bool = setting(False, "", "Audit finished runs again.")
