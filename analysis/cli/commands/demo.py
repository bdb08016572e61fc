"""`ammust demo`."""

import recon
from analysis.api.running import plan_run
from analysis.audits.significance import LEVEL
from analysis.cli.declaring import Options
from analysis.cli.terminal import progress_bar, warn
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
# Of the intensity: about as large as the thermal noise of a region, which then shrinks it visibly.
_AMPLITUDE = 0.005
_TRUTH = {
    ("left motor", "right motor"): "share all their signal",
    ("frontal", "parietal"): "share none",
}


def run(options: Options) -> None:
    folder = options.output
    settings = recon.Simulation(frames=200, networks=1, network_amplitude=_AMPLITUDE)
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
    warn(result.summary["warnings"])
    print(f"Audited a simulated run with {settings.acceleration}-fold acceleration.")
    for (first, second), truth in _TRUTH.items():
        pair = result.connectivity.sel(region_a=first, region_b=second)
        print(f"{first.capitalize()} and {second} {truth}:")
        print(f"  observed       {_judged(float(pair.observed), float(pair.q_uncorrected))}")
        print(f"  corrected      {_judged(float(pair.corrected), float(pair.q))}")
        if pair.q < LEVEL:
            print(f"  disattenuated  {pair.disattenuated:+.2f}, without the shrinkage by noise")
    print(f"Report: {folder / report.name}")


def _judged(correlation: float, q: float) -> str:
    return f"{correlation:+.2f}, {'significant' if q < LEVEL else 'not significant'} (q = {q:.1g})"
