"""From raw data to images: readers, calibration, methods and simulation."""

from recon.calibration.noise import estimate_noise
from recon.method import Method, Model
from recon.methods.sense import Sense
from recon.readers import read
from recon.scan import Scan
from recon.simulation.run import Simulation
from recon.simulation.writer import simulate

__all__ = ["Method", "Model", "Scan", "Sense", "Simulation", "estimate_noise", "read", "simulate"]
