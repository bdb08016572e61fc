"""Simulated runs with a known truth."""
