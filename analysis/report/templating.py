"""What all of the HTML reports share."""

import base64
import re
from collections.abc import Mapping
from functools import cache
from typing import Any

import jinja2
from markupsafe import Markup, escape

from analysis.audits.headline import counted
from analysis.settings.messages import as_flags, with_flags


def render_template(name: str, values: Mapping[str, Any], package: str = "analysis.report") -> str:
    """Fill a package's template, escaping all text.

    Any template can include "style.css", and "scripts/tables.js" to sort each `table.sortable`.
    """
    return _environment(package).get_template(name).render(with_flags(values))


@cache
def _environment(package: str) -> jinja2.Environment:
    """It keeps the templates that it has compiled."""
    loaders = [jinja2.PackageLoader(each, ".") for each in (package, "analysis.report")]
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader(loaders),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters.update(png_url=_png_url, flags=as_flags, prose=_prose, counted=counted)
    environment.filters["fine_percent"] = _fine_percent
    return environment


def _png_url(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _prose(sentence: str) -> Markup:
    """With its flags and its words in backticks set as code, so that no line breaks within one."""
    code = re.compile(r"`([^`]{1,30})`|(?<![\w-])--[a-z][a-z\d-]*")
    escaped = str(escape(sentence))
    return Markup(code.sub(lambda found: f"<code>{found[1] or found[0]}</code>", escaped))


def _fine_percent(share: float) -> str:
    return "less than 0.1%" if abs(share) < 0.001 else f"{share:.1%}"
