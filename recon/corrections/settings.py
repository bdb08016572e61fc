"""Which corrections to make."""

from dataclasses import dataclass

from ammust import InputError
from recon.calibration.noise import NoiseSource
from recon.corrections.compression import Compression
from recon.corrections.finishing import Finishing, VoxelMap
from recon.corrections.preparation import Preparation
from recon.corrections.reference import Reference
from recon.data.scan import Scan

GHOST_SOURCES = ("auto", "navigators", "mean-navigators", "data", "none")


@dataclass(frozen=True, kw_only=True, eq=False)
class Corrections:
    """What is done to a scan before and after its method.

    EPI lines are always turned round, and with `regrid` their ramp samples are regridded. The
    `ghost` is measured by the "navigators" of each frame, by their mean over the run
    ("mean-navigators"), or from the "data"; "auto" takes the navigators where there are any.

    `partial_fourier` is "zero-fill" or "homodyne". `drift` removes each frame's change of phase
    and frequency, and `shot_gains` the changes from shot to shot of multi-shot EPI.
    `virtual_coils` compresses the coils, whitened by the `noise` (as for a method).

    `field_map` (Hz) and `t2star_map` (s) adjust the Fourier encoding of EPI. Each is an array
    (slice, y, x) on the image's grid, or a function that makes one for the scan.
    """

    ghost: str = "auto"
    regrid: bool = True
    partial_fourier: str = "zero-fill"
    drift: bool = False
    virtual_coils: int | None = None
    noise: NoiseSource = "auto"
    field_map: VoxelMap | None = None
    t2star_map: VoxelMap | None = None
    shot_gains: bool = True

    def __post_init__(self) -> None:
        if self.ghost not in GHOST_SOURCES:
            raise InputError(f"`ghost` is one of {', '.join(GHOST_SOURCES)}, not {self.ghost!r}.")
        if self.partial_fourier not in ("zero-fill", "homodyne"):
            raise InputError(
                f"`partial_fourier` is zero-fill or homodyne, not {self.partial_fourier!r}."
            )
        if (count := self.virtual_coils) is not None and (count < 1 or count != int(count)):
            raise InputError(f"`virtual_coils` is a whole number from 1, not {count}.")

    def applied_to(self, scan: Scan) -> Scan:
        """The scan as the methods see it: Cartesian lines that all run forwards."""
        if scan.preparation:
            raise InputError(
                f"{scan.name} is corrected already. Correct its `raw` scan, or give the "
                "corrections to recon.read."
            )
        finishing = Finishing(
            scan, self.partial_fourier == "homodyne", self.field_map, self.t2star_map
        )
        # A reference is corrected from its own navigators or lines, and keeps its physical coils.
        own = Corrections(
            ghost="none" if self.ghost == "none" else "auto", regrid=self.regrid, shot_gains=False
        )
        reference = Reference(own.applied_to(scan.reference), scan) if scan.reference else None
        count = self.virtual_coils
        compression = Compression(scan, int(count), self.noise) if count else None
        preparation = Preparation(
            scan,
            finishing,
            reference,
            compression,
            self.ghost,
            self.regrid,
            self.drift,
            self.shot_gains,
        )
        return preparation.scan if preparation.is_needed else scan
