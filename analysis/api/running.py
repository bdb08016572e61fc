"""From a file and settings to its audit, for raw data and NIfTI series alike."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from analysis.api.auditing import Audit, raw_plan
from analysis.api.images import ImageAudit, image_inputs
from analysis.audits.seed_maps import locate_seed, seeds_of
from analysis.noise.pseudo_replicas import ReplicaPlan
from analysis.output import names
from analysis.output.staging import earlier_results
from analysis.settings.audit import Settings
from analysis.sources.applicable import check_suited, kind_of
from analysis.sources.raw.inputs import checked_inputs, each_echo
from analysis.sources.raw.propagation import PropagatedRun
from analysis.sources.raw.source import RawSource
from analysis.timeseries.reconstruction import Progress, Reconstruction

ProgressBar = Callable[[str, int], AbstractContextManager[Progress | None]]


def _no_bar(description: str, total: int) -> AbstractContextManager[None]:
    return nullcontext()


def is_image(path: Path) -> bool:
    return kind_of(path) == "images"


@dataclass(frozen=True)
class PreparedAudit:
    """All that can be refused has been checked, and the slow work is still to do."""

    owned: str
    frames: int
    seeds: list[dict[str, Any]]
    work: Callable[[Progress | None], Audit]

    def run(self, bar: ProgressBar = _no_bar) -> Audit:
        with bar("Reading the frames", self.frames) as progress:
            result = self.work(progress)
        for each in self.seeds if result.has_noise else ():
            result.seed(**each)
        return result


def prepare(path: Path, settings: Settings) -> PreparedAudit:
    check_suited(settings, path)
    return (_prepare_image if is_image(path) else _prepare_raw)(path, settings, seeds_of(settings))


def _prepare_raw(path: Path, settings: Settings, seeds: list[dict[str, Any]]) -> PreparedAudit:
    replicas = ReplicaPlan(settings.replicas, settings.sampled)
    scan, method, smoothing = checked_inputs(path, settings)
    plan = raw_plan(scan, method, settings)
    for each in () if plan.steps.target else seeds:
        locate_seed(scan.image_space, scan.geometry, **each)

    def work(progress: Progress | None) -> Audit:
        reconstruction = Reconstruction(scan, method.fit(scan), smoothing)
        return Audit(RawSource(PropagatedRun(reconstruction, replicas, progress)), plan)

    return PreparedAudit(names.owned_by(names.stem_of(scan.name)), scan.frames, seeds, work)


def _prepare_image(path: Path, settings: Settings, seeds: list[dict[str, Any]]) -> PreparedAudit:
    inputs, steps = image_inputs(
        path, settings, None if settings.accelerate == 1 else settings.accelerate
    )
    image = inputs[0]
    for each in () if steps.target else seeds:
        locate_seed(image.space, image.geometry, **each)
    owned = names.owned_by(image.stem, series=False)
    return PreparedAudit(
        owned, image.frames, seeds, lambda bar: ImageAudit(*inputs, settings.tr, bar, steps)
    )


def audit_into(
    path: Path,
    folder: Path,
    settings: Settings,
    overwrite: bool = False,
    bar: ProgressBar = _no_bar,
) -> Iterator[tuple[dict[str, Any], Path]]:
    """Audit and save each echo. Yields its summary and its report."""
    for echo in [settings] if is_image(path) else each_echo(path, settings):
        prepared = prepare(path, echo)
        earlier_results(folder, prepared.owned, overwrite)
        result = prepared.run(bar)
        yield result.summary, result.save(folder, overwrite=overwrite)


def audit_run(path: str | Path, settings: Settings | None = None, **options: Any) -> Audit:
    """Audit a raw file or a NIfTI series, as `ammust audit` does.

    Parameters
    ----------
    path : str or Path
        The run.
    settings : Settings, optional
        What to do.
    **options
        Changes to `settings`, as in `Settings.changed`.

    Returns
    -------
    Audit
        Its `save` writes the files and the report.

    Examples
    --------
    >>> import analysis, recon
    >>> truth = recon.simulate("run.h5")
    >>> audit = analysis.audit_run("run.h5", method="grappa", detrend=True)
    >>> audit.save("results").name
    'run_report.html'
    """
    return prepare(Path(path), (settings or Settings()).changed(**options)).run()
