"""Which corrections to make."""

from dataclasses import dataclass

from ammust import InputError
from recon.calibration.noise import NoiseSource
from recon.corrections.compression import Compression
from recon.corrections.finishing import Finishing, VoxelMap
from recon.corrections.fitted import FittedCorrections
from recon.corrections.reference import Reference
from recon.data.scan import Scan

GHOST_SOURCES = ("auto", "navigators", "mean-navigators", "data", "none")


@dataclass(frozen=True, kw_only=True, eq=False)
class Corrections:
    """What is done to a scan before and after its method. EPI lines are always turned round.

    Parameters
    ----------
    ghost : {"auto", "navigators", "mean-navigators", "data", "none"}
        How the Nyquist ghost is measured: by each frame's navigators, by their mean over the run,
        or from the imaging lines. "auto" takes the navigators where there are any.
    regrid : bool
        Regrid the samples on the gradient's ramps.
    partial_fourier : {"zero-fill", "homodyne"}
        What to do about lines that are missing on one side of k-space.
    drift : bool
        Remove each frame's change of phase and frequency.
    virtual_coils : int, optional
        Compress the coils to this many.
    noise : str, Path or array_like
        The coil noise that whitens them first, as for a method.
    field_map, t2star_map : array_like of shape (slice, y, x) or callable, optional
        The field offset in Hz and T2* in seconds, which adjust the encoding of EPI. A function
        makes the map for the scan.
    shot_gains : bool
        Remove the changes from shot to shot of multi-shot EPI.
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
        """Fit these corrections to a scan.

        Parameters
        ----------
        scan : Scan
            The raw data, from `recon.read`.

        Returns
        -------
        Scan
            The scan as the methods see it: Cartesian lines that all run forwards.
        """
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
        preparation = FittedCorrections(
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
