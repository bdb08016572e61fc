"""An estimate of aliasing from a finished series, for those who have no raw data."""
