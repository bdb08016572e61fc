"""What is estimated once for a run: the coil noise and the sensitivities."""
