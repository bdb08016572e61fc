"""What a method may need of a scan. Each refusal says why, and names a method that would do."""

from dataclasses import dataclass

from ammust import InputError
from recon.calibration.sensitivities import SensitivitySource, check_calibration_lines, is_estimated
from recon.data.scan import Scan
from recon.method import Method, setting


def require_full_sampling(method: Method, scan: Scan) -> None:
    if not all(each.step == 1 and each.is_regular for each in set(scan.patterns)):
        raise InputError(
            f"{method.name} only combines fully sampled coils, and {scan.name} is undersampled. "
            "Use `method=sense` or nlinv."
        )


def require_whole_lines(method: Method, scan: Scan) -> None:
    if any(pattern.mask is not None for pattern in set(scan.patterns)):
        raise InputError(
            f"{method.name} needs whole lines, and {scan.name} is undersampled in two directions. "
            "Use `method=nlinv` or iterative-sense."
        )


def require_regular_lines(method: Method, scan: Scan) -> None:
    require_whole_lines(method, scan)
    if not all(pattern.is_regular for pattern in set(scan.patterns)):
        raise InputError(
            f"{method.name} needs evenly spaced lines, which {scan.name} does not have. "
            "Use `method=iterative-sense`, sparse-sense or nlinv."
        )


def aliased_voxels(scan: Scan) -> int:
    """The voxels that the coils have to tell apart, within a slice and across its excitation."""
    return scan.acceleration * scan.slices // scan.excitations


def require_enough_coils(method: Method, scan: Scan) -> None:
    if aliased_voxels(scan) > scan.coils:
        raise InputError(
            f"{scan.name} is accelerated {aliased_voxels(scan)}-fold, more than its {scan.coils} "
            f"coils can unfold by {method.name}. Check `axes`, or acquire with more coils."
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class WithSensitivities(Method):
    """A method that takes sensitivities. Its model finds them in `Model.sensitivities`."""

    sensitivities: SensitivitySource = setting("espirit", "espirit, rss, average, nlinv, or a file")
    sensitivity_axes: str | None = setting(None, "the axes of a file of sensitivities")

    def check(self, scan: Scan) -> None:
        super().check(scan)
        if is_estimated(self.sensitivities):
            check_calibration_lines(scan)
