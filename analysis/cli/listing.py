"""The commands, with their settings and examples. `--help` and the manual both come from here."""

from dataclasses import dataclass

from analysis.settings import commands, groups
from analysis.settings.declaring import Declared, declared


@dataclass(frozen=True)
class Command:
    name: str
    about: str
    groups: tuple[type, ...]
    examples: tuple[str, ...]

    def sections(self) -> dict[str, list[Declared]]:
        """The visible settings, under the title of their group."""
        found: dict[str, list[Declared]] = {}
        for each in self.groups:
            visible = [setting for setting in declared(each).values() if setting.about]
            found.setdefault(str(each.__doc__), []).extend(visible)
        return found


COMMANDS = (
    Command(
        "audit",
        "Correct one run's connectivity for thermal noise, from a NIfTI series or raw data.",
        (commands.AnyInput, commands.Output, *groups.AUDIT),
        (
            "bold.nii.gz -o out --atlas labels.nii.gz --realign --high-pass 0.01",
            "sub-01_task-rest_bold.nii.gz -o out --fmriprep derivatives/fmriprep \\\n"
            "    --atlas tpl-MNI152NLin2009cAsym_dseg.nii.gz",
            "meas.dat -o out --spheres rois.tsv --radius 8 --method grappa",
        ),
    ),
    Command(
        "bids",
        "Audit a BIDS dataset with its fMRIPrep results, as a BIDS App.",
        (commands.BidsSettings, commands.ManyRuns, *groups.AUDIT),
        (
            "dataset out participant --fmriprep dataset/derivatives/fmriprep \\\n"
            "    --atlas tpl-MNI152NLin2009cAsym_dseg.nii.gz --high-pass 0.01",
            "dataset out group --group-by site",
        ),
    ),
    Command(
        "study",
        "Audit every run under a folder or in a table, and report on the group.",
        (commands.StudySettings, commands.ManyRuns, *groups.AUDIT),
        ("raw -o out --spheres rois.tsv --radius 8", "runs.tsv -o out --group-by site"),
    ),
    Command(
        "null",
        "Write a series of thermal noise alone, to run through any pipeline.",
        (commands.SavedFolder, commands.NullSettings),
        ("out -o null_bold.nii.gz",),
    ),
    Command(
        "seed",
        "Add seed maps to a saved audit, without the raw data.",
        (commands.SavedFolder, groups.SeedSettings),
        ("out --seed-mm -55,-15,0 --seed-voxel 48,40,0",),
    ),
    Command(
        "compare",
        "Set protocols side by side before scanning, from one pilot scan.",
        (
            commands.Input, commands.Output, commands.ComparedProtocols, groups.MethodSettings,
            groups.ArraySettings, groups.LayoutSettings, groups.CorrectionSettings,
        ),
        ("pilot.dat -o plan --accelerate 1,2 --multiband 2,4 --frames 400",),
    ),
    Command(
        "info",
        "Say what a raw file holds and how it would be reconstructed.",
        (commands.Input, commands.AsJson, *groups.METHOD, *groups.SCAN),
        ("meas.dat", "run.h5 --method grappa --json"),
    ),
    Command(
        "recon",
        "Reconstruct raw data to NIfTI, without an audit.",
        (commands.Input, commands.Output, *groups.RECONSTRUCTION),
        ("meas.dat -o images", "brain.mat -o images --axes y,x,coil --accelerate 3"),
    ),
    Command(
        "simulate",
        "Write a simulated run as ISMRMRD, or a simulated BIDS dataset.",
        (commands.SimulationSettings,),
        (
            "-o run.h5 --epi --multiband 2 --accelerate 2 --slices 8 --coils 16",
            "-o dataset --subjects 6 --matrix 48 --motion 0.5",
        ),
    ),
    Command(
        "demo",
        "Simulate a run, audit it, and say where the report is.",
        (commands.DemoOutput,),
        ("-o first-look",),
    ),
)  # fmt: skip
