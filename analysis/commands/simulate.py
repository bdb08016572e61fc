"""`ammust simulate`."""

import recon
from analysis.cli.declaring import Options, numbers
from analysis.cli.terminal import progress_bar


def simulate(options: Options) -> None:
    sizes = numbers(options.matrix.lower().replace("x", ","), "--matrix", (1, 2), int)
    same = ("phantom", "slices", "coils", "frames", "calibration_lines", "oversampling")
    also = (
        "sampling",
        "regular_factor",
        "partial_fourier",
        "snr",
        "tr",
        "networks",
        "network_amplitude",
    )
    settings = recon.Simulation(
        matrix=(sizes[0], sizes[-1]),
        acceleration=options.accelerate,
        seed=options.random_seed,
        **{name: getattr(options, name) for name in same + also},
    )
    with progress_bar("Simulating", settings.frames) as progress:
        truth = recon.simulate(
            options.output, settings, overwrite=options.overwrite, progress=progress
        )
    print(f"Run: {options.output}\nTruth: {truth}")
