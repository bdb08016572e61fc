"""The analyst's spatial steps: realignment, unwarping, registration and smoothing."""
