"""The manual as a site: sphinx-build -W docs build/site"""

import inspect
import re
from importlib import import_module
from importlib.metadata import version as version_of

from analysis.cli.listing import COMMANDS
from analysis.settings.groups import AUDIT

project = "AMMUST"
release = version_of("ammust")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "code"
toc_object_entries_show_parents = "hide"
# They would turn the two hyphens of a flag into a dash, which cannot be pasted.
smartquotes = False

html_theme = "furo"
html_title = "AMMUST"
html_show_copyright = False
# The search's excerpts would need a server.
html_show_search_summary = False
html_static_path = ["static"]
html_css_files = ["tables.css"]

myst_heading_anchors = 3
myst_enable_extensions = ["deflist"]
napoleon_use_param = False
napoleon_use_rtype = False
napoleon_use_ivar = True
autodoc_typehints = "none"
autodoc_member_order = "bysource"

# Classes whose base is not public, and so not listed.
HIDDEN_BASES = {"Propagation"}


def commands() -> str:
    lines = []
    shared = {str(each.__doc__) for each in AUDIT}
    for command in COMMANDS:
        examples = [f"ammust {command.name} {each}" for each in command.examples]
        lines += [f"## ammust {command.name}", command.about, "```bash", *examples, "```"]
        repeats = command.name != "audit" and set(AUDIT) <= set(command.groups)
        for title, settings in command.sections().items():
            if not (repeats and title in shared):
                lines.append(f"\n**{title}**\n")
                lines += [
                    f"`{each.usage}`\n: {each.help.replace('*', '&ast;')}\n" for each in settings
                ]
        if repeats:
            lines.append("It also takes every option of [`ammust audit`](#ammust-audit).\n")
    return "\n".join(lines)


def api() -> str:
    lines = []
    for name in ("analysis", "recon", "ammust"):
        package = import_module(name)
        lines += [f"## {name}", package.__doc__, "```{eval-rst}", f".. currentmodule:: {name}", ""]
        for each in sorted(package.__all__, key=lambda each: (each[0].isupper(), each)):
            if inspect.isfunction(value := getattr(package, each)):
                lines += [f".. autofunction:: {each}", ""]
            elif inspect.isclass(value):
                lines += [f".. autoclass:: {each}", "   :members:"]
                if each in HIDDEN_BASES:
                    lines.append("   :inherited-members:")
                lines.append("")
        lines.append("```")
    return "\n".join(lines)


def with_indexed_terms(glossary: str) -> str:
    """The search puts an index's entries first, and opens the page at them."""

    def entry(match: re.Match[str]) -> str:
        terms = "\n".join(match[1].split(", "))
        return f"```{{glossary}}\n{terms}\n  {match[2]}\n```"

    return re.sub(r"^(.+)\n: (.+)$", entry, glossary, flags=re.MULTILINE)


def fill_in(app, page, source):
    source[0] = re.sub(r"<!-- generated: (\w+) -->", lambda m: globals()[m[1]](), source[0])
    if page == "glossary":
        source[0] = with_indexed_terms(source[0])


def keep_formulas(app, what, name, value, options, lines):
    """In reStructuredText, |x| would be a substitution."""
    for at, line in enumerate(lines):
        parts = line.split("`")
        parts[::2] = [each.replace("|", r"\|") for each in parts[::2]]
        lines[at] = "`".join(parts)


def is_listed_above(app, what, name, value, skip, options):
    """An override without a docstring of its own repeats its base class."""
    function = getattr(value, "fget", None) or getattr(value, "func", None) or value
    return True if inspect.isfunction(function) and not function.__doc__ else None


def setup(app):
    app.connect("source-read", fill_in)
    app.connect("autodoc-process-docstring", keep_formulas)
    app.connect("autodoc-skip-member", is_listed_above)
