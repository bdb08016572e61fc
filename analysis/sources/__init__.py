"""Where a series and its noise figures come from."""
