"""Raw k-space: reconstructed here, with its noise propagated."""
