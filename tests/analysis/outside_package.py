"""A reader, a method and a source of noise figures, as another package would add them."""

from dataclasses import dataclass

import numpy as np

import analysis
import recon


class Interleaved(recon.Reader):
    endings = (".iq",)

    def read(self, request):
        kspace = np.fromfile(request.path, np.complex64).reshape(-1, 4, 16, 16)
        return recon.read(kspace, axes="time,coil,y,x", domain="kspace").changed(
            name=request.path.name
        )


@dataclass(frozen=True, kw_only=True)
class Damped(recon.Sense):
    name = "damped"
    tikhonov: float = 0.05


class Independent(analysis.NoiseModel):
    """Every voxel has the variance of its differences in time, and no covariance."""

    obtained = "estimated"
    variance = variance_error = None

    def __init__(self, series, mask):
        frames = np.concatenate(list(series.blocks()))
        self.variance = np.diff(frames, axis=0).var(axis=0) / 2
        self.variance_error = self.variance * np.sqrt(3 / len(frames))

    def rows(self, weights):
        return weights * self.variance

    def error(self, compute, induced, products, degrees):
        return 3 * induced**2 / degrees


recon.register_reader(Interleaved())
recon.register_method(Damped)
analysis.register_noise("independent", Independent)
