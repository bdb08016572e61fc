"""What all of the HTML reports share."""

import base64
from collections.abc import Mapping
from typing import Any

import jinja2

from analysis.settings.messages import with_flags


def render_template(name: str, values: Mapping[str, Any], package: str = "analysis.report") -> str:
    """Fill a package's template, escaping all text.

    Any template can include "style.css", and "scripts/tables.js" to sort each `table.sortable`.
    """
    loaders = [jinja2.PackageLoader(each, ".") for each in (package, "analysis.report")]
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader(loaders),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["png_url"] = _png_url
    return environment.get_template(name).render(with_flags(values))


def _png_url(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()
