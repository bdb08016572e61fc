"""The built-in methods, one to a module. A new one needs only an entry in METHODS."""

from recon.method import Method
from recon.methods.sense import Sense

METHODS: dict[str, type[Method]] = {method.name: method for method in (Sense,)}
