"""The tables that describe regions: the names of an atlas's labels, and the centres of spheres."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from analysis.files.images import template_named
from analysis.files.tables import (
    Table,
    is_missing,
    is_number,
    numbers_in,
    read_table,
    read_text,
    split_rows,
    without_totals,
)

_NAME_HEADINGS = (
    "name",
    "names",
    "region",
    "roi_name",
    "roi name",
    "region name",
    "label_name",
    "label",
    "labels",
    "roi",
)
_INDEX_HEADINGS = ("index", "id", "number", "value", "roi_id", "roi label", "label", "roi")
_BACKGROUND_NAMES = ("background", "unknown", "none", "???")
# A label, its name, and perhaps a colour or a code: FreeSurfer, FSLeyes, ITK-SNAP and AAL.
_LOOKUP_LINES = (
    re.compile(r'(\d+)(?:\s+[\d.]+){3,}\s+"?([^\d\s"].*?)"?'),
    re.compile(r"(\d+)\s+(.+?)(?:(?:\s+[\d.]+){3,}|\s+\d{4,})?"),
)


@dataclass(frozen=True, eq=False)
class Spheres:
    """`centres` is (sphere, 3) in mm. A radius is NaN where the table gives none."""

    names: list[str]
    centres: Array
    radii: Array
    assumptions: tuple[str, ...] = ()
    template_sign: str | None = None


def read_names(path: Path, labels: Sequence[int]) -> tuple[dict[int, str], tuple[str, ...]]:
    """The name of each label that the file names, and what had to be assumed."""
    text, assumptions = read_text(path)
    lines = [line.strip() for line in text.splitlines()]
    lines = [line for line in lines if line.strip(",;\t ") and not line.startswith("#")]
    if not lines:
        raise InputError(f"{path.name} is empty. Give one name on each line, or a table.")
    pairs: list[tuple[int, str]] | None = None
    if re.match(r"(?i)<(\?xml|atlas|!--)", lines[0]):
        pairs = _from_xml(text, path.name)
    elif re.match(r'\s*(\{|\[\s*["{])', text):
        pairs, names = _from_json(text, path.name)
    else:
        rows = split_rows(text, path.name)
        table = Table(tuple(rows[0]), [row + [""] * len(rows[0]) for row in rows[1:]])
        table = without_totals(table, path.name)
        assumptions += table.assumptions
        lines = lines[: len(lines) - len(table.assumptions)]
        pairs = _from_headed(table) or _from_lookup(lines) or _from_headless(lines, path.name)
        names = _plain_list(table, lines) if pairs is None else []
    if pairs is None:
        pairs = _in_order(names, labels, path.name)
        assumptions += (f"The names in {path.name} are taken in the order of the labels.",)
    named: dict[int, str] = {}
    for label, name in pairs:
        if named.setdefault(label, name) != name:
            raise InputError(
                f"{path.name} calls label {label} both {named[label]!r} and {name!r}. Keep one."
            )
    if not named.keys() & set(labels):
        raise InputError(f"{path.name} names none of the atlas's labels. Give this atlas's names.")
    return {label: name for label, name in named.items() if not is_missing(name)}, assumptions


def _from_xml(text: str, file: str) -> list[tuple[int, str]]:
    """FSL's atlases, whose probabilistic kind counts volumes from 0 and labels from 1; and those
    of SPM and AAL, which have the index and name as elements."""
    try:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", text))
    except ElementTree.ParseError as error:
        raise InputError(f"{file} is not valid XML ({error}). Mend it.") from error
    first = (
        root.findtext("header/type", "").strip().lower().startswith("probab")
        and root.find("data/label[@index]") is not None
    )
    entries = [
        (each.get("index") or each.findtext("index", ""), each.findtext("name") or each.text or "")
        for each in root.iter("label")
    ]
    if not (pairs := _pairs([[index.strip(), name.strip()] for index, name in entries], 0, 1)):
        raise InputError(f"{file} has no labels with an index. Give the XML file of an FSL atlas.")
    return [(label + first, name) for label, name in pairs]


def _from_json(text: str, file: str) -> tuple[list[tuple[int, str]] | None, list[str]]:
    """Labels mapped to names or the reverse, or records with both; or else a list of names."""
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{file} is not valid JSON ({error}). Mend it.") from error
    if isinstance(content, dict):
        inner = (
            each
            for key, each in content.items()
            if key.lower() in ("labels", "names", "rois", "regions")
        )
        content = next(inner, content)
    if isinstance(content, list) and content and all(isinstance(each, str) for each in content):
        return None, content

    def field(record: object, headings: tuple[str, ...]) -> str:
        if not isinstance(record, dict):
            return str(record)
        known = {key.lower(): value for key, value in record.items()}
        return next((str(known[each]) for each in headings if each in known), "")

    rows = []
    if isinstance(content, dict):
        rows = [[key, field(each, _NAME_HEADINGS)] for key, each in content.items()]
    elif isinstance(content, list):
        rows = [[field(each, _INDEX_HEADINGS), field(each, _NAME_HEADINGS)] for each in content]
    if pairs := _pairs(rows, 0, 1) or _pairs(rows, 1, 0):
        return pairs, []
    raise InputError(f'{file} does not name labels. Write it as {{"1": "name", "2": "name"}}.')


def read_spheres(path: Path) -> Spheres:
    table = without_totals(read_table(path, spaces=True), path.name)
    word = template_named(path.name) or template_named(
        " ".join(each for each in table.columns if re.match(r"(?i)([xyz][ _.]?)?(mni|tal)", each))
    )
    headings = tuple(
        re.sub(r"(?i)^(mni|tal)[ _.]?|[ _.]?(mni|tal)$|[ _]?[(\[]?mm[)\]]?$", "", c)
        for c in table.columns
    )
    table = Table(headings, table.rows, table.assumptions)
    kinds = "".join("n" if is_number(cell) else "t" for cell in table.columns)
    if layout := {"nnn": "x y z", "tnnn": "name x y z", "nnnt": "x y z name"}.get(kinds):
        table = Table(tuple(layout.split()), [list(table.columns), *table.rows], table.assumptions)
    letters = "xyz" if table.find("x") is not None else "ras"
    axes = [index for axis in letters if (index := table.find(axis)) is not None]
    if len(axes) < 3 or not table.rows:
        raise InputError(
            f"{path.name} does not give centres of spheres. Give a table with the headings x, y "
            "and z, in mm, and if you like name and radius, with one row for each sphere."
        )

    def column(index: int) -> list[float]:
        where = f"column {table.columns[index]!r} in {path.name}"
        return numbers_in([row[index] for row in table.rows], where)

    centres = np.column_stack([column(index) for index in axes])
    if (gaps := np.flatnonzero(np.isnan(centres).any(axis=1))).size:
        raise InputError(f"Sphere {gaps[0] + 1} in {path.name} lacks a coordinate. Fill it in.")
    name, radius = table.find(*_NAME_HEADINGS), table.find("radius")
    names = [
        str(number) if name is None or is_missing(row[name]) else row[name]
        for number, row in enumerate(table.rows, 1)
    ]
    radii = np.full(len(names), np.nan) if radius is None else np.array(column(radius))
    return Spheres(names, centres, radii, table.assumptions, word and f"{path.name} says {word}")


def _label(cell: str) -> int | None:
    whole = re.fullmatch(r"(-?[0-9]+)([.,]0*)?", cell)
    return int(whole[1]) if whole else None


def _pairs(rows: list[list[str]], index: int, name: int) -> list[tuple[int, str]] | None:
    pairs = [(label, row[name]) for row in rows if (label := _label(row[index])) is not None]
    return pairs if pairs and len(pairs) == len(rows) else None


def _from_headed(table: Table) -> list[tuple[int, str]] | None:
    """BIDS's `index` and `name`, or the like; else the first two columns under any headings."""
    if len(table.columns) < 2 or _label(table.columns[0]) is not None:
        return None
    rows = [row for row in table.rows if any(row[1:]) or not row[0].startswith("#")]
    index = table.find(*_INDEX_HEADINGS)
    if index is None or _pairs(rows, index, index) is None:
        index = 0
    others = [each for each in _NAME_HEADINGS if each != table.columns[index].lower()]
    if (name := table.find(*others)) is None:
        name = int(index == 0)
    return None if table.columns[name].lower() == "color" else _pairs(rows, index, name)


def _from_lookup(lines: list[str]) -> list[tuple[int, str]] | None:
    if all("\t" in line for line in lines) and not any(
        " " in line.split("\t")[0] for line in lines
    ):
        return None
    if lines[0].split()[0].lower() in _INDEX_HEADINGS:
        lines = lines[1:]
    for form in _LOOKUP_LINES:
        matches = [match for line in lines if (match := form.fullmatch(line))]
        if matches and len(matches) == len(lines):
            return [(int(match[1]), match[2]) for match in matches]
    return None


def _from_headless(lines: list[str], file: str) -> list[tuple[int, str]] | None:
    rows = split_rows("\n".join(lines), file)
    return _pairs(rows, 0, 1) if min(map(len, rows)) > 1 else None


def _plain_list(table: Table, lines: list[str]) -> list[str]:
    """Whole lines, whatever separators they hold, unless a heading picks a column."""
    if len(table.columns) > 1 and (column := table.find("name", "names")) is not None:
        return [row[column] for row in table.rows]
    names = [line.strip(",;\t ") for line in lines]
    names = [
        name[1:-1].replace('""', '"') if name[0] == name[-1] == '"' else name for name in names
    ]
    return names[1:] if names[0].lower() in _NAME_HEADINGS else names


def _in_order(names: list[str], labels: Sequence[int], file: str) -> list[tuple[int, str]]:
    if names and names[0].lower() in _BACKGROUND_NAMES:
        names = names[1:]
    if len(names) == len(labels):
        return list(zip(labels, names, strict=True))
    if len(names) == max(labels) and min(labels) > 0:
        return list(enumerate(names, 1))
    raise InputError(
        f"{file} lists {len(names)} names, but the atlas has {len(labels)} labels, from "
        f"{min(labels)} to {max(labels)}. List one name for each label, or give a table with the "
        "columns index and name."
    )
