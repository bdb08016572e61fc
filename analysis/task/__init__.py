"""Task fMRI: the first-level model, and which of its activations may be aliases."""
