"""The noise-model contract, and its kinds."""
