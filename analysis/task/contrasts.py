"""Contrasts such as 'faces - houses', as weights of the conditions."""

import ast
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from analysis.files.tables import listed

_SIGNS_IN_WORDS = {"-": "Minus", "+": "Plus", ">": "Gt", "<": "Lt"}
# Word processors turn a hyphen into these: the minus sign, and the en and em dashes.
_DASHES = "\u2212\u2013\u2014"
_AS_HYPHENS = str.maketrans(dict.fromkeys(_DASHES, "-"))
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?![\w.])"
# File names have at most 255 bytes, and a BIDS stem may take half of them.
_LONGEST_LABEL = 80
_LONGEST_EXPRESSION = 2000


@dataclass(frozen=True, eq=False)
class Contrast:
    """`label` goes into the names of files. `weights` has one entry for each condition."""

    label: str
    expression: str
    weights: Array


def read_contrasts(texts: Sequence[str], conditions: Sequence[str]) -> tuple[Contrast, ...]:
    """Each text is an expression, or 'name = expression'."""
    contrasts: dict[str, Contrast] = {}
    for text in dict.fromkeys(unicodedata.normalize("NFC", each).strip() for each in texts):
        contrast = _contrast(text, conditions)
        # Some file systems ignore capitals.
        if other := contrasts.get(contrast.label.lower()):
            raise InputError(
                f"The contrasts {other.expression!r} and {contrast.expression!r} would both be "
                f"filed as {contrast.label}. Name them, as in 'first = {other.expression}'."
            )
        contrasts[contrast.label.lower()] = contrast
    return tuple(contrasts.values())


def against_rest(chosen: Sequence[str], conditions: Sequence[str]) -> tuple[Contrast, ...]:
    """One for each chosen condition. Labels that would be alike get numbers."""
    contrasts: dict[str, Contrast] = {}
    for condition in chosen:
        label = stem = label_of(condition)[: _LONGEST_LABEL // 2] or "condition"
        number = 1
        while label.lower() in contrasts:
            number += 1
            label = f"{stem}{number}"
        contrasts[label.lower()] = Contrast(label, condition, _weights(condition, conditions))
    return tuple(contrasts.values())


def label_of(text: str) -> str:
    """As nilearn names a contrast's files: 'faces - houses' is facesMinusHouses."""
    for sign, word in _SIGNS_IN_WORDS.items():
        text = text.replace(sign, f" {word} ")
    # BIDS allows only ASCII in labels, so letters lose their accents.
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    first, *others = re.split("[ _]", plain)
    joined = first.lower() + "".join(each.title() for each in others)
    return re.sub("[^A-Za-z0-9]", "", joined)


def _contrast(text: str, conditions: Sequence[str]) -> Contrast:
    name = expression = text
    before, equals, after = text.partition("=")
    is_in_condition = any("=" in each and text.startswith(each) for each in conditions)
    if equals and not is_in_condition:
        name, expression = before.strip(), after.strip()
    weights = _weights(expression, conditions)
    is_chosen_label = name != expression and name.isalnum() and name.isascii()
    label = name if is_chosen_label else label_of(name.translate(_AS_HYPHENS))
    if not 0 < len(label) <= _LONGEST_LABEL:
        raise InputError(
            f"The contrast {text[:60]!r} gives no name of 1 to {_LONGEST_LABEL} Latin "
            "letters for its files. Name it, as in 'first = faces - houses'."
        )
    return Contrast(label, expression, weights)


def _weights(expression: str, conditions: Sequence[str]) -> Array:
    if expression in conditions:
        return np.eye(len(conditions))[conditions.index(expression)]
    try:
        if len(expression) > _LONGEST_EXPRESSION:
            raise SyntaxError
        tree = ast.parse(" ".join(_tokens(expression, conditions)), mode="eval")
        weights = _value(tree.body, len(conditions))
    except (SyntaxError, ZeroDivisionError, RecursionError):
        weights = 0.0
    if not isinstance(weights, np.ndarray) or not np.isfinite(weights).all():
        raise InputError(
            f"The contrast {expression[:60]!r} is no weighted sum of conditions. Write it like "
            f"'a - b' or '(a + b) / 2 - c', with these: {listed(conditions)}."
        )
    if not weights.any():
        raise InputError(f"The weights of the contrast {expression!r} are all 0. Change it.")
    return weights


def _tokens(expression: str, conditions: Sequence[str]) -> list[str]:
    """Python's words for the expression. Conditions may hold spaces and signs, or be numbers."""
    longest_first = sorted(conditions, key=len, reverse=True)
    names = "|".join(map(re.escape, longest_first))
    tokens: list[str] = []
    rest = expression.strip()
    while rest:
        number = re.match(_NUMBER, rest)
        condition = re.match(rf"([`'\"]?)({names})\1(?![\w.])", rest)
        if number and (condition is None or _is_factor(number, condition, tokens)):
            token, length = repr(float(number[0])), number.end()
        elif condition:
            token, length = f"c{conditions.index(condition[2])}", condition.end()
        elif rest[0] in "+-*/()<>" + _DASHES:
            token, length = rest[0].translate(_AS_HYPHENS), 1
        else:
            raise _unknown(expression, rest, conditions)
        tokens.append(token)
        rest = rest[length:].lstrip()
    return tokens


def _is_factor(number: re.Match[str], condition: re.Match[str], earlier: list[str]) -> bool:
    """Where conditions are numbers, '2 * 1' is twice condition 1, and '1 / 2' half of it."""
    if condition.end() > number.end():
        return False
    return earlier[-1:] == ["/"] or number.string[number.end() :].lstrip().startswith("*")


def _unknown(expression: str, rest: str, conditions: Sequence[str]) -> InputError:
    word = re.split(rf"[-+*/()<>{_DASHES}]", rest)[0].strip()
    if re.match(r"(vs|versus|minus)\b", word, re.IGNORECASE):
        return InputError(f"The contrast {expression[:60]!r} needs a sign, as in 'a - b'.")
    close = [each for each in conditions if each.casefold() == word.casefold()]
    close = close or get_close_matches(word, conditions, 1)
    hint = f"Did you mean {close[0]!r}? " if close else ""
    return InputError(
        f"The contrast {expression[:60]!r} names {word[:40]!r}, which is no condition of the "
        f"events. {hint}They have {listed(conditions)}."
    )


def _value(node: ast.expr, count: int) -> Array | float:
    """Weights, or a plain number. What is not linear in the conditions is a SyntaxError."""
    match node:
        case ast.Constant(value=float(number)):
            return number
        case ast.Name(id=name):
            return np.eye(count)[int(name[1:])]
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -_value(operand, count)
        case ast.UnaryOp(op=ast.UAdd(), operand=operand):
            return _value(operand, count)
        case ast.Compare(left=left, ops=[ast.Gt()], comparators=[right]):
            return _combined(_value(left, count), ast.Sub(), _value(right, count))
        case ast.Compare(left=left, ops=[ast.Lt()], comparators=[right]):
            return _combined(_value(right, count), ast.Sub(), _value(left, count))
        case ast.BinOp(left=left, op=operator, right=right):
            return _combined(_value(left, count), operator, _value(right, count))
    raise SyntaxError


def _combined(left: Array | float, operator: ast.operator, right: Array | float) -> Array | float:
    are_alike = isinstance(left, float) == isinstance(right, float)
    match operator:
        case ast.Add() if are_alike:
            return left + right
        case ast.Sub() if are_alike:
            return left - right
        case ast.Mult() if isinstance(left, float) or isinstance(right, float):
            return left * right
        case ast.Div() if isinstance(right, float):
            return left * (1 / right)
    raise SyntaxError
