"""A program written against a release keeps working."""

import json
from pathlib import Path

import pytest

from tests.released.surface import command_surface, python_surface


@pytest.fixture(params=["bc28726", "a22854a"])
def frozen(request):
    return json.loads(Path(__file__).with_name(f"surface-{request.param}.json").read_text())


def breaks(old, new):
    """How a call that fits the old parameters could fail on the new ones."""
    names = [each.strip("*=") for each in new]
    for place, each in enumerate(old):
        name = each.strip("*=")
        if name not in names:
            yield f"{name} is gone"
        elif each[0] != "*" and (names.index(name) != place or new[place][0] == "*"):
            yield f"{name} has moved"
    required = {each.strip("*") for each in old if each[-1] != "="}
    yield from (
        f"{each} is newly required"
        for each in new
        if each[-1] != "=" and each.strip("*") not in required
    )


@pytest.mark.parametrize(
    ("new", "faults"),
    [
        (["a", "b=", "c=", "*d="], 0),
        (["a", "*c="], 1),
        (["b=", "a", "*c="], 2),
        (["a", "b", "*c="], 1),
        (["a", "*b=", "*c="], 1),
        (["a", "b=", "*c=", "*d"], 1),
    ],
)
def test_the_comparison_sees_each_kind_of_break(new, faults):
    assert len(list(breaks(["a", "b=", "*c="], new))) == faults


def test_no_name_or_parameter_is_gone_moved_or_newly_required(frozen):
    now = python_surface()
    released = {name: old for name, old in frozen.items() if " " not in name}
    assert not released.keys() - now.keys()
    faults = {name: list(breaks(old or [], now[name] or [])) for name, old in released.items()}
    assert not {name: each for name, each in faults.items() if each}


def test_no_flag_is_gone_or_newly_required(frozen):
    now = command_surface()
    for command in (name for name in frozen if " " in name):
        old, new = frozen[command], now[command]
        assert not old.keys() - new.keys(), command
        assert not [flag for flag, required in new.items() if required and not old.get(flag)]
