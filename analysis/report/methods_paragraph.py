"""A paragraph for the methods section of a paper."""

from typing import Any

from recon import Scan


def methods_paragraph(scan: Scan, summary: dict[str, Any]) -> str:
    sentences = [
        f"Images were reconstructed from raw k-space ({_acquisition(scan)}) with the method "
        f"“{summary['method']}” of AMMUST {summary['ammust_version']}.",
        _corrections(summary["corrections"]),
        _smoothing(scan, summary["smoothing"]),
        _propagation(summary),
        _result(summary["figures"]),
        (summary.get("connectivity") or {}).get("method", ""),
    ]
    return " ".join(filter(None, sentences))


def _acquisition(scan: Scan) -> str:
    matrix = " × ".join(map(str, scan.image_space.shape[::-1]))
    details = [f"{matrix} voxels"]
    if size := scan.geometry.voxel_size:
        details[0] += f" of {' × '.join(f'{each:.3g}' for each in size)} mm"
    details.append(_counted(scan.frames, "frame"))
    if scan.repetition_time:
        details.append(f"repetition time {scan.repetition_time:g} s")
    details.append(_counted(scan.raw.coils, "receive channel"))
    if scan.reduction > 1:
        how = "retrospective " if scan.undersampled_from else ""
        details.append(f"{how}in-plane acceleration {scan.reduction:g}")
    if scan.multiband:
        details.append(f"multiband factor {scan.multiband.factor}")
    return ", ".join(details)


def _corrections(record: dict[str, Any]) -> str:
    ghost = record.get("ghost", "none")
    source = "the data" if ghost == "data" else "navigators"
    steps = {
        f"compression to {record.get('virtual_coils')} virtual coils": record.get("virtual_coils"),
        "regridding of ramp samples": record.get("regridded"),
        f"Nyquist ghost correction from {source}": ghost != "none",
        "correction of the global phase drift": record.get("drift"),
        "homodyne partial Fourier reconstruction": record.get("homodyne"),
        "Fourier encoding adjusted by field or T2* maps": record.get("field_adjusted"),
    }
    done = [text for text, present in steps.items() if present]
    listed = " and ".join(filter(None, [", ".join(done[:-1]), *done[-1:]]))
    return listed and f"The reconstruction included {listed}."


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


def _result(figures: dict[str, Any]) -> str:
    gfactor = (
        f"the mean g-factor was {figures['gfactor_mean']:.2f}, and "
        if "gfactor_mean" in figures
        else ""
    )
    return (
        f"Within the object, {gfactor}the strongest induced correlation between a voxel's "
        "magnitude and that of a distant voxel had a median size of "
        f"{figures['magnitude_correlation_median']:.2f}."
    )


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
