"""The protocol that the aliases suggest, in words, and where that contradicts what was stated."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from analysis.noise.estimation.search import Alias
from analysis.sources.images.protocol import ImageProtocol


@dataclass(frozen=True)
class Suggestion:
    """`gap` is the distance between slices that are excited together, or None for single band."""

    acceleration: float
    multiband: int
    gap: int | None

    @classmethod
    def of(cls, aliases: Sequence[Alias], protocol: ImageProtocol) -> "Suggestion":
        strong = [each for each in aliases if each.rms > 0.2 * aliases[0].rms]
        acceleration, own = 1.0, [each for each in strong if not each.slices]
        if own:
            nearest = [each for each in own if each.rows <= min(a.rows for a in own) + 3]
            rows = sum(a.rows * a.rms**2 for a in nearest) / sum(a.rms**2 for a in nearest)
            acceleration = round(protocol.encoded_rows / rows, 1)
        lags = [each.slices for each in strong if each.slices]
        if not lags:
            return cls(acceleration, 1, None)
        fits = protocol.multiband > 1 and not any(lag % protocol.band_gap for lag in lags)
        gap = protocol.band_gap if fits else min(lags)
        return cls(acceleration, math.ceil(protocol.slices / gap), gap)

    def __str__(self) -> str:
        parts = [f"an in-plane acceleration of about {self.acceleration:g}"] * (
            self.acceleration > 1
        )
        return " and ".join(
            parts + [f"multiband (SMS) factor {self.multiband}"] * (self.multiband > 1)
        )

    def contradictions(self, protocol: ImageProtocol) -> list[str]:
        found = []
        if (stated := protocol.acceleration) and abs(self.acceleration / stated - 1) > 0.15:
            shown = (
                f"suggest {self.acceleration:g}"
                if self.acceleration > 1
                else "show no alias within slices"
            )
            found.append(
                f"The in-plane acceleration is stated as {stated:g}, but the data {shown}."
            )
        if self.multiband != protocol.multiband and (
            protocol.multiband > 1 or protocol.slice_times
        ):
            shown = f"suggest {self.multiband}" if self.gap else "show no alias across slices"
            found.append(
                f"The multiband factor is stated as {protocol.multiband}, but the data {shown}."
            )
        return [f"{each} The audit goes by the data." for each in found]
