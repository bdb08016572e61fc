"""Maximum-likelihood SENSE (Raj, Wang and Zabih), and its comparator."""

from recon.methods.ml_sense.method import MlSense
from recon.methods.ml_sense.tikhonov import TikhonovSense

__all__ = ["MlSense", "TikhonovSense"]
