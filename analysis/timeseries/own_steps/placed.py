"""A user's steps on one scan, and the grid on which the series is then written."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ammust import Matrix, Operator, Space
from analysis.timeseries.own_steps.after import AxisPlacement, placement_of, shifts_of
from analysis.timeseries.own_steps.before import KspaceStep, kspace_step
from analysis.timeseries.own_steps.given import FrameFunction, Step, step_on
from recon import Scan
from recon.data.geometry import Geometry
from recon.data.sampling import Pattern

# In voxels: from here on, most of a voxel's signal lies in another.
_NOTABLE_SHIFT = 0.5


@dataclass(frozen=True, eq=False)
class OwnSteps:
    """`placement` puts the written voxels on the scan's image grid, along y and x."""

    before: KspaceStep | None = None
    after: Step | None = None
    placement: tuple[AxisPlacement, AxisPlacement] = (AxisPlacement(), AxisPlacement())

    @property
    def needs_new_fit(self) -> bool:
        return self.before is not None and self.before.needs_new_fit

    @property
    def _moves_voxels(self) -> bool:
        return self.placement != (AxisPlacement(), AxisPlacement())

    @property
    def are_operators(self) -> bool:
        steps = (self.before.step if self.before else None, self.after)
        return not any(isinstance(each, FrameFunction) for each in steps)

    def pattern_after(self, pattern: Pattern) -> Pattern:
        return self.before.pattern_after(pattern) if self.before else pattern

    def to_fit(self, scan: Scan) -> Scan:
        """What a method is fitted to: the scan itself, unless `before` is more than a window."""
        return self.before.stepped if self.before and self.before.needs_new_fit else scan

    def written(self, scan: Scan) -> Scan:
        """The scan with the image grid and geometry of the result. It is for describing only."""
        space = self.after.output_space if self.after else self.to_fit(scan).image_space
        if space == scan.image_space and not self._moves_voxels:
            return scan
        along_y, along_x = self.placement
        grid = replace(
            scan.grid,
            rows=round(scan.grid.rows / abs(along_y.spacing)),
            image_rows=space["y"],
            image_columns=space["x"],
        )
        sign = scan.timing.phase_sign
        return scan.changed(
            grid=grid,
            geometry=_moved(scan.geometry, along_y, along_x),
            timing=replace(scan.timing, phase_sign=sign and sign * int(np.sign(along_y.spacing))),
        )

    def to_scan_grid(self, scan: Scan) -> Operator | None:
        """From a change that fills written voxels to that of the scan's, in the written units."""
        old, new = scan.image_space, self.written(scan).image_space
        if new == old and not self._moves_voxels:
            return None
        along_y, along_x = (
            sparse.csr_array(each.overlaps(old[dim], new[dim]))
            for dim, each in zip("yx", self.placement, strict=True)
        )
        overlaps = sparse.kron(sparse.eye_array(old["slice"]), sparse.kron(along_y, along_x))
        return Matrix(new, overlaps / self.gain(scan), old)

    def gain(self, scan: Scan) -> float:
        """A unitary transform on a larger grid spreads the same energy over more voxels."""
        old, new = scan.grid, self.to_fit(scan).grid
        return float(np.sqrt(old.rows * old.columns / (new.rows * new.columns)))

    def assumptions(self, scan: Scan) -> list[str]:
        found = []
        if self.needs_new_fit:
            found.append(
                "`before` is more than a window, so the method was fitted to its output, and the "
                "calibration lines passed through it too."
            )
        space = self.written(scan).image_space
        if space != scan.image_space:
            along_y, along_x = self.placement
            found.append(
                f"The series has {space['x']} × {space['y']} voxels in the plane, each "
                f"{abs(along_x.spacing):.3g} × {abs(along_y.spacing):.3g} times as wide as the "
                "scan's."
            )
        for dim, each in zip("yx", self.placement, strict=True):
            if each.spacing < 0:
                found.append(f"`after` flips the image along {dim}, and so its geometry too.")
        return found

    def warnings(self, scan: Scan) -> list[str]:
        shifts = {}
        if self.before and self.before.needs_new_fit:
            shifts["before"] = self.before.shifts()
        if self.after and self.after.output_space == self.after.input_space:
            shifts["after"] = shifts_of(self.after)
        found = [
            f"`{role}` shifts the image by {abs(along_y):.1f} voxels along y and "
            f"{abs(along_x):.1f} along x. The geometry stays, as for a correction of the position. "
            "If it is none, regions and seeds in mm are misplaced by that much. The shift counts "
            "as leakage too."
            for role, (along_y, along_x) in shifts.items()
            if max(abs(along_y), abs(along_x)) > _NOTABLE_SHIFT
        ]
        if self.written(scan) is not scan and scan.geometry.affine is None:
            found.append(
                "The steps change the grid of a scan whose position is unknown, so the NIfTI files "
                "do not overlay those of an audit without them. Draw regions on this series."
            )
        return found

    def record(self) -> dict[str, Any]:
        steps = {"before": self.before.step if self.before else None, "after": self.after}
        return {role: _described(step) for role, step in steps.items() if step is not None}


def _described(step: Step) -> dict[str, Any]:
    names = [each.name for each in step.steps] if isinstance(step, Operator) else [step.name]
    return {"steps": names, "gives": dict(step.output_space)}


def _moved(geometry: Geometry, along_y: AxisPlacement, along_x: AxisPlacement) -> Geometry:
    to_old = np.diag([along_x.spacing, along_y.spacing, 1.0, 1.0])
    to_old[:2, 3] = along_x.start, along_y.start
    size = geometry.voxel_size
    return Geometry(
        size and (size[0] * abs(along_x.spacing), size[1] * abs(along_y.spacing), size[2]),
        None if geometry.affine is None else geometry.affine @ to_old,
    )


def _after_new_grid(old: Space, new: Space, ratios: tuple[float, float]) -> list[AxisPlacement]:
    """Cropping or padding k-space keeps the field of view, and its centre at index N // 2."""
    return [
        AxisPlacement(old[dim] // 2 - new[dim] // 2 * ratio, ratio)
        for dim, ratio in zip("yx", ratios, strict=True)
    ]


def own_steps(scan: Scan, before: Any = None, after: Any = None) -> OwnSteps:
    """Build and check the steps. Reads no samples."""
    on_kspace = None if before is None else kspace_step(scan, before)
    seen = OwnSteps(on_kspace).to_fit(scan)
    ratios = (scan.grid.rows / seen.grid.rows, scan.grid.columns / seen.grid.columns)
    along_y, along_x = _after_new_grid(scan.image_space, seen.image_space, ratios)
    if after is None:
        return OwnSteps(on_kspace, None, (along_y, along_x))
    on_image = step_on(seen.image_space, after, "after")
    later_y, later_x = placement_of(on_image)
    return OwnSteps(on_kspace, on_image, (along_y.then(later_y), along_x.then(later_x)))
