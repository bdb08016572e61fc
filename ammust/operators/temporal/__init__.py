"""The steps of an analyst's pipeline, on arrays with a `time` dimension."""
