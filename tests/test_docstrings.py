"""Every public name says what it takes and what it returns, and the examples in it run."""

import doctest
import inspect
from functools import cached_property
from importlib import import_module

import pytest
from numpydoc.docscrape import NumpyDocString

PACKAGES = ("ammust", "recon", "analysis")
WITH_EXAMPLES = (
    "ammust.propagate", "ammust.Operator", "recon.read", "analysis.audit", "analysis.audit_run",
    "analysis.audit_image", "analysis.compare", "analysis.study", "analysis.load",
)  # fmt: skip


def public():
    found = {}
    for package in map(import_module, PACKAGES):
        for name in package.__all__:
            if callable(value := getattr(package, name)):
                found[f"{package.__name__}.{name}"] = value
    for kind in [each for each in found.values() if inspect.isclass(each)]:
        for owner in (each for each in kind.__mro__ if each.__module__.startswith(PACKAGES)):
            for name, member in vars(owner).items():
                is_own = not any(name in vars(base) for base in owner.__mro__[1:])
                is_code = isinstance(
                    member, property | cached_property | classmethod | staticmethod
                )
                if is_own and name[0] != "_" and (is_code or inspect.isfunction(member)):
                    found[f"{owner.__name__}.{name}"] = getattr(owner, name)
    return found


def faults(value):
    if not (text := inspect.cleandoc(value.__doc__ or "")):
        return ["no docstring"]
    is_error = inspect.isclass(value) and issubclass(value, Exception)
    if not callable(value) or is_error:
        return []
    parts, signature = NumpyDocString(text), inspect.signature(value)
    described = {
        name.strip(" *\\")
        for each in parts["Parameters"]
        if each.desc
        for name in each.name.split(",")
    }
    taken = set(signature.parameters) - {"self"}
    found = [f"{name} is not described" for name in sorted(taken - described)]
    found += [f"{name} is no parameter" for name in sorted(described - taken)]
    gives = not inspect.isclass(value) and signature.return_annotation not in (None, "None")
    return found + ["no Returns"] * (gives and not (parts["Returns"] or parts["Yields"]))


def test_every_public_name_is_described():
    assert {name: found for name, each in public().items() if (found := faults(each))} == {}


def test_a_missing_parameter_is_noticed():
    def function(first, second) -> int:
        """Something.

        Parameters
        ----------
        first : int
            A number.
        """

    assert faults(function) == ["second is not described", "no Returns"]


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(public()[name].__doc__, {}, name, None, 0)
    result = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert result.attempted and not result.failed
