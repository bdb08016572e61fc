"""No rings among files or folders. `lint-imports` checks the order of the layers."""

from tests.imports import between_parts, imports, modules, rings


def test_rings_are_found_among_files_and_among_folders():
    edges = [("p.a.one", "p.b.one"), ("p.b.two", "p.a.two"), ("p.c", "p.a.one")]
    assert not rings(edges)
    assert rings(between_parts(edges)) == [["p.a", "p.b"]]


def test_there_is_no_import_cycle():
    known = modules()
    edges = [edge for edge in imports() if edge[1] in known]
    assert not rings(edges)
    assert not rings(between_parts(edges))


def test_only_the_command_line_imports_typer_or_the_command_line():
    library = [edge for edge in imports() if not edge[0].startswith("analysis.cli")]
    assert not [edge for edge in library if edge[1].startswith(("typer", "click", "analysis.cli"))]
