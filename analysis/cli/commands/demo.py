"""`ammust demo`."""

import recon
from analysis.api.running import plan_run
from analysis.cli.declaring import Options
from analysis.cli.terminal import conclude, progress_bar
from analysis.files.tables import write_table
from analysis.output import names
from analysis.output.staging import staged
from analysis.settings.audit import Settings

# The simulation connects the first two. The others share no signal, but lie a third of the field
# of view apart along the phase encoding.
_CENTRES = {
    "left motor": (-55, -15, 0),
    "right motor": (55, -15, 0),
    "frontal": (0, 40, 0),
    "parietal": (0, -40, 0),
}
_RADIUS_MM = 8
_TRUTH = {("left motor", "right motor"): "share a signal", ("frontal", "parietal"): "share none"}


def run(options: Options) -> None:
    folder, settings = options.output, recon.Simulation(frames=200, networks=1)
    inputs = r"demo\.h5|demo_truth\.npz|demo_spheres\.tsv"
    with staged(folder, f"{inputs}|{names.owned_by('demo')}", options.overwrite) as stage:
        with progress_bar("Simulating", settings.frames) as progress:
            recon.simulate(stage / "demo.h5", settings, progress=progress)
        rows = [(name, *centre, _RADIUS_MM) for name, centre in _CENTRES.items()]
        write_table(stage / "demo_spheres.tsv", ("name", "x", "y", "z", "radius"), rows)
        audited = Settings(
            spheres=stage / "demo_spheres.tsv",
            detrend=True,
            fwhm=5.0,
            seed_mm=[_CENTRES["frontal"], _CENTRES["left motor"]],
        )
        result = plan_run(stage / "demo.h5", audited).audit(progress_bar)
        report = result.save(stage)
    assert result.connectivity is not None
    for (first, second), truth in _TRUTH.items():
        pair = result.connectivity.sel(region_a=first, region_b=second)
        print(
            f"{first.capitalize()} and {second} {truth}: observed {pair.observed:.2f} "
            f"(q = {pair.q_uncorrected:.1g}), corrected {pair.corrected:.2f} (q = {pair.q:.1g})."
        )
    conclude(result.summary, folder / report.name)
