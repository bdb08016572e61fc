"""Methods by name, with settings given as text."""

from collections.abc import Mapping
from dataclasses import Field, fields
from typing import Any

from ammust import InputError
from ammust.describing import describe_fields
from recon.method import Method
from recon.methods.black_box import BlackBox
from recon.methods.combination.local import LocalSvd, MlCombination
from recon.methods.combination.optimal import OptimalCombination
from recon.methods.combination.smooth import LsCombination
from recon.methods.combination.sum_of_squares import SumOfSquares
from recon.methods.grappa import Grappa
from recon.methods.iterative_sense import IterativeSense
from recon.methods.ml_sense.method import MlSense
from recon.methods.ml_sense.tikhonov import TikhonovSense
from recon.methods.nlinv.method import Nlinv
from recon.methods.sense import Sense
from recon.methods.slice_grappa import SliceGrappa
from recon.methods.sparse.cs_sense import CsSense
from recon.methods.sparse.sparse_mri import SparseMri
from recon.methods.sparse.sparse_sense import SparseSense
from recon.plugins import load_plugins

_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
METHODS: dict[str, type[Method]] = {}


def register_method(method: type[Method]) -> type[Method]:
    """Make a method known by its `name`, to `audit`, `compare` and `study` alike.

    Parameters
    ----------
    method : subclass of Method
        The class.

    Returns
    -------
    subclass of Method
        The same, so that this can decorate it.
    """
    METHODS[method.name] = method
    return method


def make_method(name: str, settings: Mapping[str, Any], command: Any = None) -> Method:
    """`settings` may come from a table, so what a black box runs is given apart from them."""
    load_plugins()
    kinds = METHODS | {BlackBox.name: BlackBox}
    if name not in kinds:
        raise InputError(f"There is no method {name!r}. Choose from: {', '.join(kinds)}.")
    known = {each.name: each for each in fields(kinds[name])}
    values = {}
    if kinds[name] is BlackBox:
        del known["function"]
        values["function"] = command
    elif command is not None:
        raise InputError(f"The method {name} runs no `command`. Add `method=command`.")
    for typed, text in settings.items():
        key = typed.strip().lower().replace("-", "_")
        if key not in known:
            raise InputError(
                f"{name} has no setting {typed!r}. Its settings are: {', '.join(known)}."
            )
        values[key] = _parsed(known[key], text.strip()) if isinstance(text, str) else text
    return kinds[name](**values)


def describe_settings(method: Method) -> dict[str, str]:
    return {each.name: each.metadata.get("about", "") for each in fields(method)}


def _describe(kind: type) -> None:
    about = {each.name: each.metadata["about"] for each in fields(kind)}
    describe_fields(kind, {name: f"{text[0].upper()}{text[1:]}." for name, text in about.items()})


def _parsed(setting: Field[Any], text: str) -> Any:
    if setting.type is bool:
        if text.lower() not in _TRUTHS:
            raise InputError(f"The setting {setting.name} takes true or false, not {text!r}.")
        return _TRUTHS[text.lower()]
    for kind, wording in ((int, "a whole number"), (float, "a number, such as 0.01")):
        if setting.type in (kind, kind | None):
            try:
                return kind(text)
            except ValueError:
                raise InputError(
                    f"The setting {setting.name} takes {wording}, not {text!r}."
                ) from None
    return text


for _method in (
    Sense, TikhonovSense, IterativeSense, MlSense, Grappa, SliceGrappa, CsSense, SparseSense,
    SparseMri, Nlinv, SumOfSquares, OptimalCombination, LocalSvd, MlCombination, LsCombination,
):  # fmt: skip
    _describe(register_method(_method))
_describe(Method)
_describe(BlackBox)
