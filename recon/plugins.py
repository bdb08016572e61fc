"""Readers, methods and noise models from other packages."""

from functools import cache
from importlib.metadata import entry_points


@cache
def load_plugins() -> None:
    """Import the modules that packages list as entry points, so that they register themselves."""
    for each in entry_points(group="ammust"):
        each.load()
