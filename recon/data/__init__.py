"""The Scan, and the parts that describe it."""
