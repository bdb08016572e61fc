"""`ammust simulate`."""

import recon
from analysis.cli.declaring import Options
from analysis.cli.terminal import progress_bar
from analysis.settings.audit import numbers
from recon.readers.layout import parse_shift


def run(options: Options) -> None:
    values = dict(vars(options))
    output, overwrite, shift = map(values.pop, ("output", "overwrite", "caipi_shift"))
    subjects = values.pop("subjects")
    sizes = numbers(values.pop("matrix").lower().replace("x", ","), "matrix", (1, 2), int)
    settings = recon.Simulation(
        matrix=(sizes[0], sizes[-1]),
        acceleration=values.pop("accelerate"),
        seed=values.pop("random_seed"),
        caipi_shift=None if shift is None else parse_shift(shift),
        **values,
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
