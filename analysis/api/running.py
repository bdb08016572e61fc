"""From a file and settings to its audit, for raw data and NIfTI series alike."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from ammust.lazy import xr
from ammust.threads import spare_thread
from analysis.api.auditing import Audit
from analysis.api.images import ImageAudit
from analysis.audits.seed_maps import seeds_of
from analysis.output import names
from analysis.output.staging import earlier_results
from analysis.report.viewer import prepare_viewer
from analysis.settings.audit import Settings
from analysis.sources.applicable import check_suited, kind_of
from analysis.sources.images.source import ImageSource
from analysis.sources.raw.inputs import each_echo, inputs_of_file
from analysis.sources.raw.source import RawSource
from analysis.sources.source import Run, Source
from analysis.timeseries.reconstruction import Progress
from analysis.workflow.audit import run_audit
from analysis.workflow.plan import Plan, plan_audit

ProgressBar = Callable[[str, int], AbstractContextManager[Progress | None]]


def _no_bar(description: str, total: int) -> AbstractContextManager[None]:
    return nullcontext()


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
    return plan_run(Path(path), (settings or Settings()).changed(**options)).audit()


@dataclass(frozen=True)
class PlannedRun:
    """All that can be refused has been checked, and the slow work is still to do."""

    source: Source
    plan: Plan

    def audit(
        self, bar: ProgressBar = _no_bar, on_noise: Callable[[Run], object] | None = None
    ) -> Audit:
        header = self.source.header
        with bar("Reading the frames", header.frames) as progress:
            results = run_audit(self.source, self.plan, progress, on_noise)
        audit = Audit._of(results) if header.is_raw else ImageAudit._of(results)
        if audit.has_noise:
            for each in seeds_of(self.plan.settings):
                audit.seed(**each)
        return audit


def plan_run(path: Path, settings: Settings) -> PlannedRun:
    check_suited(settings, path)
    source: Source
    if is_image(path):
        stated_acceleration = None if settings.accelerate == 1 else settings.accelerate
        source = ImageSource.open(path, settings, stated_acceleration)
    else:
        source = RawSource(inputs_of_file(path, settings), settings)
    return PlannedRun(source, plan_audit(source.header, settings))


def is_image(path: Path) -> bool:
    return kind_of(path) == "images"


def audit_into(
    path: Path,
    folder: Path,
    settings: Settings,
    overwrite: bool = False,
    bar: ProgressBar = _no_bar,
) -> Iterator[tuple[dict[str, Any], Path]]:
    """Audit and save each echo. Yields its summary and its report."""
    for echo in [settings] if is_image(path) else each_echo(path, settings):
        audit = _audit_to_save(path, folder, echo, overwrite, bar)
        report = audit.save(folder, overwrite=overwrite)
        yield audit.summary, report


def _audit_to_save(
    path: Path, folder: Path, settings: Settings, overwrite: bool, bar: ProgressBar
) -> Audit:
    """A second core meanwhile loads and computes what the later stages will ask for."""
    with spare_thread() as meanwhile:
        planned = plan_run(path, settings)
        header = planned.source.header
        earlier_results(
            folder, names.owned_by(names.stem_of(header.name), header.is_raw), overwrite
        )
        # Beside the many short steps of a NIfTI audit, imports would cost more than they save.
        if header.is_raw:
            meanwhile(_load_libraries)

        def on_noise(run: Run) -> None:
            meanwhile(lambda: run.noisy.strongest)
            # Other viewers are quick, or would run a nonlinear method beside the audit's own use.
            if header.is_raw and run.noisy.noise.obtained == "exact":
                meanwhile(partial(prepare_viewer, run.noisy))

        return planned.audit(bar, on_noise)


def _load_libraries() -> None:
    # Xarray imports more for its first array.
    xr.DataArray(np.zeros(1))
    import_module("analysis.api.saving")
