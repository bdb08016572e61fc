"""`ammust simulate`."""

import recon
from analysis.cli.declaring import Options
from analysis.cli.terminal import progress_bar
from recon.simulation.writer import events_path


def run(options: Options) -> None:
    values = dict(vars(options))
    output = values.pop("output")
    overwrite = values.pop("overwrite")
    subjects = values.pop("subjects")
    settings = recon.Simulation(
        acceleration=values.pop("accelerate"), seed=values.pop("random_seed"), **values
    )
    if subjects is not None:
        from analysis.studies.simulated_bids import simulate_bids

        with progress_bar("Simulating", subjects) as progress:
            atlas = simulate_bids(output, settings, subjects, overwrite, progress)
        print(
            f"Dataset: {output}\nfMRIPrep's layout: {output / 'derivatives' / 'fmriprep'}\nAtlas: "
            f"{atlas}"
        )
        return
    with progress_bar("Simulating", settings.frames) as progress:
        truth = recon.simulate(output, settings, overwrite=overwrite, progress=progress)
    print(f"Run: {output}\nTruth: {truth}")
    if settings.task:
        print(f"Events: {events_path(output)}")
