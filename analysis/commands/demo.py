"""`ammust demo`."""

import recon
from analysis.cli.declaring import Options
from analysis.cli.terminal import progress_bar
from analysis.commands.run import audited, conclude
from analysis.output import names
from analysis.pseudo_replicas import ReplicaPlan
from analysis.reconstruction import Reconstruction
from analysis.smoothing import Smoothing
from recon.registry import make_method
from recon.staging import staged


def demo(options: Options) -> None:
    folder, settings = options.output, recon.Simulation(frames=200)
    raw = r"demo\.h5|demo_truth\.npz"
    with staged(folder, f"{raw}|{names.owned_by('demo')}", options.overwrite) as stage:
        with progress_bar("Simulating", settings.frames) as progress:
            recon.simulate(stage / "demo.h5", settings, progress=progress)
        scan = recon.read(stage / "demo.h5")
        result = audited(
            Reconstruction(scan, make_method("sense", {}).fit(scan), Smoothing(5.0)), ReplicaPlan()
        )
        result.seed()
        result.seed(mm=(-55, -15, 0))
        report = result.save(stage)
    conclude(result, folder / report.name)
