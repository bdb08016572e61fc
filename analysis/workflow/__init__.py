"""One audit from top to bottom: its plan, its stages, their results and the summary of those."""
