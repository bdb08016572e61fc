"""ISMRMRD (MRD) files, and fastMRI's arrays with such a header."""
