"""A paragraph for the methods section of a paper."""

from typing import Any

from recon import Scan


def methods_paragraph(scan: Scan, summary: dict[str, Any]) -> str:
    sentences = [
        _acquisition(scan),
        _reconstruction(scan, summary),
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
    details.append(_counted(scan.coils, "receive channel"))
    if scan.reduction > 1:
        how = "retrospective " if scan.undersampled_from else ""
        details.append(f"{how}in-plane acceleration {scan.reduction:g}")
    if scan.multiband:
        details.append(f"multiband factor {scan.multiband.factor}")
    return f"Images were reconstructed from raw k-space ({', '.join(details)})"


def _reconstruction(scan: Scan, summary: dict[str, Any]) -> str:
    text = f"with the method “{summary['method']}” of AMMUST {summary['ammust_version']}."
    smoothing = summary["smoothing"]
    if smoothing["fwhm"]:
        unit = "mm" if scan.geometry.voxel_size else "voxels"
        where = "within slices" if smoothing["in_plane"] or scan.slices == 1 else "in 3D"
        text += (
            f" The complex images were smoothed {where} with a Gaussian kernel of "
            f"{smoothing['fwhm']:g} {unit} FWHM."
        )
    return text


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
