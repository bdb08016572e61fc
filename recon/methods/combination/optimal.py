"""The linear combination with the highest SNR, for known sensitivities (Erdogmus's Eq. 2)."""

from dataclasses import dataclass
from typing import ClassVar

from ammust import Operator
from ammust.arrays import Array
from recon.calibration.noise import estimate_noise
from recon.calibration.noise_estimators import NoiseEstimate
from recon.chains import combination_chain
from recon.data.sampling import Pattern
from recon.data.scan import Scan
from recon.method import Model
from recon.methods.requirements import WithSensitivities, require_full_sampling


@dataclass(frozen=True, kw_only=True, eq=False)
class OptimalCombination(WithSensitivities):
    """ρ = cᴴΨ⁻¹s / cᴴΨ⁻¹c at each voxel."""

    name: ClassVar[str] = "optimal-combine"

    def check(self, scan: Scan) -> None:
        require_full_sampling(self, scan)
        super().check(scan)

    def fit(self, scan: Scan) -> "OptimalModel":
        self.check(scan)
        return OptimalModel(self, scan, estimate_noise(scan, self.noise))


class OptimalModel(Model):
    def __init__(self, method: OptimalCombination, scan: Scan, noise: NoiseEstimate) -> None:
        super().__init__(method, scan, noise)
        self.assume("The sensitivities are fixed during the run, so they add no noise.")
        self._chains: dict[Pattern, Operator] = {}
        self.linearise(scan.patterns[0])

    def linearise(self, pattern: Pattern, frame: Array | None = None) -> Operator:
        if pattern not in self._chains:
            maps, noise = self.sensitivities, self.noise.weighting
            self._chains[pattern] = combination_chain(self.scan, pattern, maps, noise)
        return self._chains[pattern]
