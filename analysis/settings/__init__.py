"""What an audit is, as data. Nothing here imports NumPy, so that `--help` answers at once."""
