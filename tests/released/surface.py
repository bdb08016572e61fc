"""The public surface as plain data. Run under a release, this prints the list to freeze."""

import dataclasses
import inspect
import json
import re
from importlib import import_module

import typer.main

# Beside the three `__all__`: what the released manual and notebooks import.
DOCUMENTED = {
    "ammust.arrays": ["complex_normal"],
    "ammust.operators.fourier": ["centred_fft"],
    "analysis.cli": ["main"],
    "recon.methods.combination": None,
    "recon.methods.combination.rank_one": ["RankOneFit"],
    "recon.methods.combination.smooth_fit": ["Smoother", "iterates"],
    "recon.methods.ml_sense": None,
    "recon.multiband": ["collapsed"],
    "recon.simulation.coils": ["loop_field"],
    "recon.simulation.phantoms": ["shepp_logan"],
    "recon.simulation.run": ["SimulatedRun"],
}
PACKAGES = ("ammust", "recon", "analysis")


def parameters(function):
    """Each as "name", "name=" if it is optional; "*" leads one that must be named."""
    return [
        "*" * (each.kind is each.KEYWORD_ONLY) + each.name + "=" * (each.default is not each.empty)
        for each in inspect.signature(function).parameters.values()
        if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL) and each.name != "self"
    ]


def members(kind):
    own = [each for each in kind.__mro__ if each.__module__.split(".")[0] in PACKAGES]
    names = {name for each in own for name in vars(each)}
    for each in own:
        for targets in re.findall(r"^ +(self\..*?) = ", inspect.getsource(each), re.MULTILINE):
            names |= set(re.findall(r"self\.(\w+)(?=,|:|$)", targets))
    if dataclasses.is_dataclass(kind):
        names |= {each.name for each in dataclasses.fields(kind)}
    return sorted(name for name in names if not name.startswith("_"))


def describe(module, name):
    """Parameters by dotted name; None for what is not called."""
    value, path = getattr(import_module(module), name), f"{module}.{name}"
    if not inspect.isclass(value):
        return {path: parameters(value)}
    found = {path: [] if issubclass(value, Exception) else parameters(value)}
    for member in members(value):
        each = getattr(value, member, None)
        is_called = inspect.isfunction(each) or inspect.ismethod(each)
        found[f"{path}.{member}"] = parameters(each) if is_called else None
    return found


def python_surface():
    found = {}
    for module, names in (dict.fromkeys(PACKAGES) | DOCUMENTED).items():
        for name in names or import_module(module).__all__:
            found |= describe(module, name)
    return found


def command_surface():
    """For each command, whether each of its flags and arguments is required."""
    from analysis.cli import app

    return {
        f"ammust {name}": {
            flag if flag.startswith("-") else "ARGUMENT": each.required
            for each in command.params
            for flag in (*each.opts, *each.secondary_opts)
        }
        for name, command in typer.main.get_command(app).commands.items()
    }


if __name__ == "__main__":
    entries = (python_surface() | command_surface()).items()
    print("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in entries) + "\n}")
