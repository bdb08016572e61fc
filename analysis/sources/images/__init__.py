"""A finished NIfTI series, whose noise must be estimated."""
