"""Atlases and spheres, placed on the image."""
