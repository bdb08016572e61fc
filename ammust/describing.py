"""NumPy-style parameter lists for classes whose fields describe themselves."""

import inspect
import textwrap
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, get_args

_PLAIN = (bool, int, float, str)


def describe_fields(kind: Any, about: Mapping[str, str]) -> None:
    """Add the dataclass's fields to its docstring, in the order of `about`."""
    lines, known = ["Parameters", "----------"], {each.name: each for each in fields(kind)}
    for name, text in about.items():
        types = [each for each in get_args(known[name].type) if each is not type(None)]
        own, *others = types or [known[name].type]
        prefix = f"{own.__name__}, " if own in _PLAIN and not others else ""
        lines.append(f"{name} : {prefix}default {known[name].default!r}")
        lines += textwrap.wrap(text, 96, initial_indent="    ", subsequent_indent="    ")
    kind.__doc__ = "\n".join([inspect.cleandoc(kind.__doc__ or ""), "", *lines])
