"""How an operator describes itself for speed: stages, and the patches that pass through them."""
