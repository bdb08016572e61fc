"""The manual's examples run, its flags exist, and it speaks the field's language."""

import re
from pathlib import Path

import pytest

from analysis.cli.listing import COMMANDS
from analysis.settings.declaring import declared
from docs.examples import blocks_of, run_examples

ROOT = Path(__file__).parents[1]
PAGES = sorted((ROOT / "docs").rglob("*.md"))
FLAGS = {
    command.name: {
        flag for each in declared(*command.groups).values() for flag in re.split("[ /]", each.flag)
    }
    for command in COMMANDS
}
BENCHMARK_FLAGS = {
    flag
    for script in (ROOT / "benchmarks").glob("*.py")
    for flag in re.findall(r'add_argument\(\s*"(--[\w-]+)', script.read_text("utf-8"))
}


@pytest.mark.parametrize("page", [ROOT / "README.md", *PAGES], ids=lambda page: page.stem)
def test_every_flag_exists(page):
    text = page.read_text("utf-8").replace("\\\n", " ")
    for command, rest in re.findall(r"ammust (\w+) ([^`\n]*)", text):
        if command in FLAGS:
            assert set(re.findall(r"(?<!\S)--[\w-]+", rest)) <= FLAGS[command] | {"--help"}
    assert set(re.findall(r"`(--[\w-]+)", text)) <= set().union(
        *FLAGS.values(), BENCHMARK_FLAGS, {"--help", "--host"}
    )


def test_the_readme_links_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    generated = {"index.md", "api.md", "commands.md"}
    pages = {page.name for page in (ROOT / "docs").glob("*.md")} - generated
    assert {page for page in pages if f"(docs/{page}" not in readme} == set()


def test_the_glossary_has_the_fields_terms():
    glossary = (ROOT / "docs/glossary.md").read_text("utf-8").lower()
    for term in "ROI", "BOLD", "time series", "tSNR", "SMS", "ACS", "false positive":
        assert re.search(rf"^(?!:).*\b{term.lower()}\b.*\n:", glossary, re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        page
        for page in [ROOT / "README.md", *PAGES]
        if {"sh", "python"} & dict(blocks_of(page)).keys()
    ],
    ids=lambda page: page.stem,
)
def test_the_examples_run(page, tmp_path):
    run_examples(page, tmp_path)
    assert any(tmp_path.iterdir())
