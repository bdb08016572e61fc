"""A paragraph for the methods section of a paper: the source's sentences, then the analysis's."""

from dataclasses import fields
from typing import Any

from analysis.audits.headline import counted, joined
from analysis.audits.method_sentences import TEST, preprocessing_method, region_method
from analysis.audits.significance import LEVEL
from analysis.sources.raw.propagation import PropagatedRun
from analysis.workflow.results import Results
from recon import Method, Scan

_OWN_STEPS = {"before": "Before it, k-space", "after": "After it, the images"}


def reconstruction_methods(run: PropagatedRun, summary: dict[str, Any]) -> str:
    written = run.reconstruction.written
    sentences = [
        f"Images were reconstructed from raw k-space ({_acquisition(run.scan, written)}) with "
        f"{_method(run.model.method, summary)}.",
        *_own_steps(summary.get("own_steps", {})),
        _corrections(summary["corrections"]),
        _smoothing(written, summary["smoothing"]),
        _propagation(summary),
        _result(summary["figures"], summary["obtained"]["strongest"] == "sampled"),
    ]
    return " ".join(filter(None, sentences))


def analysis_methods(results: Results, summary: dict[str, Any]) -> str:
    """All that follows the noise model, for either kind of input."""
    if results.voxels is None:
        return ""
    if not results.is_corrected:
        return "A check against the data failed, so no corrected figures were derived."
    cleaned = results.regional[0].cleaned if results.regional else results.voxels
    sentences = [preprocessing_method(results.plan.spatial, cleaned), _chain_check(summary)]
    sentences.append(_slice_test(summary))
    if tested := summary["connectivity"]:
        sets = [each.series for each in results.regional]
        sentences.append(region_method(sets, tested["slice_signal_removed"]))
        if results.run.noisy.signal_path is not None:
            sentences.append(
                "Connections that signal leaking through the reconstruction could explain were "
                "flagged."
            )
    sentences += [_seeds(summary), _task(summary.get("task"))]
    return " ".join(filter(None, sentences))


def _method(method: Method, summary: dict[str, Any]) -> str:
    program = f"AMMUST {summary['ammust_version']}"
    settings = summary["settings"]
    if summary["method"] == "command":
        return f"“{settings['function']}”, audited by {program}"
    defaults = {each.name: each.default for each in fields(method)}
    chosen = [
        f"{name} = {value}"
        for name, value in settings.items()
        if isinstance(getattr(method, name, None), int | float | str)
        and value != defaults.get(name)
        and name != "noise"
    ]
    details = f" ({', '.join(chosen)})" if chosen else ""
    return f"the method “{summary['method']}” of {program}{details}"


def _own_steps(record: dict[str, Any]) -> list[str]:
    return [
        f"{subject} passed through {joined([f'“{name}”' for name in record[role]['steps']])}."
        for role, subject in _OWN_STEPS.items()
        if role in record
    ]


def _acquisition(scan: Scan, written: Scan) -> str:
    matrix = " × ".join(map(str, written.image_space.shape[::-1]))
    details = [f"{matrix} voxels"]
    if size := written.geometry.voxel_size:
        details[0] += f" of {' × '.join(f'{each:.3g}' for each in size)} mm"
    details.append(counted(scan.frames, "frame"))
    if scan.repetition_time:
        details.append(f"repetition time {scan.repetition_time:g} s")
    details.append(counted(scan.raw.coils, "receive channel"))
    if scan.reduction > 1:
        how = "retrospective " if scan.undersampled_from else ""
        details.append(f"{how}in-plane acceleration {scan.reduction:.3g}")
    if scan.multiband:
        details.append(f"multiband factor {scan.multiband.factor}")
    return ", ".join(details)


def _corrections(record: dict[str, Any]) -> str:
    done = []
    if coils := record.get("virtual_coils"):
        done.append(f"compression to {counted(coils, 'virtual coil')}")
    if record.get("regridded"):
        done.append("regridding of ramp samples")
    if (ghost := record.get("ghost", "none")) != "none":
        done.append(
            f"Nyquist ghost correction from {'the data' if ghost == 'data' else 'navigators'}"
        )
    if record.get("shot_gains"):
        done.append("correction of the shots' gains")
    if record.get("drift"):
        done.append("correction of the global phase drift")
    if record.get("homodyne"):
        done.append("homodyne partial Fourier reconstruction")
    if record.get("field_adjusted"):
        done.append("Fourier encoding adjusted by field or T2* maps")
    return f"The reconstruction included {joined(done)}." if done else ""


def _smoothing(scan: Scan, smoothing: dict[str, Any]) -> str:
    if not smoothing["fwhm"]:
        return ""
    unit = "mm" if scan.geometry.voxel_size else "voxels"
    where = "within slices" if smoothing["in_plane"] or scan.slices == 1 else "in 3D"
    return (
        f"The complex images were smoothed {where} with a Gaussian kernel of "
        f"{smoothing['fwhm']:g} {unit} FWHM."
    )


def _propagation(summary: dict[str, Any]) -> str:
    noise, check = summary["noise"], summary["linearisation"]
    samples = f", {noise['samples']:,} samples" if noise["samples"] else ""
    if summary["obtained"]["strongest"] == "sampled":
        draws = f" {summary['replicas']}" if summary["replicas"] else ""
        how = f"through the reconstruction by{draws} random draws of noise"
    elif check:
        how = (
            "through the linearised reconstruction, whose standard deviations were within "
            f"{check['disagreement']:.1%} of pseudo-replicas in the median voxel"
        )
    else:
        how = "analytically through every step of the reconstruction"
    return (
        f"The noise covariance of the channels (source: {noise['source']}{samples}) was propagated "
        f"{how}, taking thermal noise as Gaussian and independent between samples and frames."
    )


def _result(figures: dict[str, Any], is_sampled: bool) -> str:
    chance = ", which includes the chance correlations of the replicas" if is_sampled else ""
    gfactor = (
        f"the mean g-factor was {figures['gfactor_mean']:.2f}, and "
        if "gfactor_mean" in figures
        else ""
    )
    return (
        f"Within the object, {gfactor}the strongest induced correlation between a voxel's "
        "magnitude and that of a distant voxel had a median size of "
        f"{figures['magnitude_correlation_median']:.2f}{chance}."
    )


def _chain_check(summary: dict[str, Any]) -> str:
    if summary["checks"].get("preprocessed_series", {}).get("verdict") != "reproduced":
        return ""
    return "The transforms were checked by reproducing fMRIPrep's preprocessed series from the run."


def _slice_test(summary: dict[str, Any]) -> str:
    test = summary["slice_signal"]
    if test is None:
        return ""
    outcome = "none was found"
    if test["p"] < LEVEL:
        outcome = f"one was found (excess correlation {test['excess']:.2f})"
    return f"Simultaneously excited slices were tested for a shared signal, and {outcome}."


def _seeds(summary: dict[str, Any]) -> str:
    seeds = [each for each in summary.get("seeds", []) if "connectivity" in each]
    if not seeds:
        return ""
    subject = f"The correlation of {counted(len(seeds), 'seed voxel')} with every other voxel was"
    if summary["connectivity"]:
        return f"{subject} corrected and tested as the regions' connections were."
    return f"{subject} corrected for the covariance that thermal noise induces. {TEST}"


def _task(task: dict[str, Any] | None) -> str:
    if task is None:
        return ""
    method: str = task.get("method", "")
    if task["regressed_from_connectivity"]:
        method += " The task's modelled responses were among the confounds of connectivity."
    return method.strip()
