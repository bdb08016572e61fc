"""The import graph of the source, with imports inside functions and those for annotations."""

import ast
from pathlib import Path

from scipy import sparse
from scipy.sparse.csgraph import connected_components

ROOT = Path(__file__).parents[1]
PACKAGES = ("ammust", "recon", "analysis")


def modules():
    paths = (path for package in PACKAGES for path in (ROOT / package).rglob("*.py"))
    return {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in paths
    }


def imports():
    """Pairs of the importing module and the imported one, which may be a library's."""
    known = modules()
    for name, path in known.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((name, each.name) for each in node.names)
            elif isinstance(node, ast.ImportFrom):
                for each in node.names:
                    inner = f"{node.module}.{each.name}"
                    yield name, inner if inner in known else node.module


def rings(edges):
    """The sets of nodes that reach each other."""
    edges = [(one, other) for one, other in edges if one != other]
    nodes = sorted({node for edge in edges for node in edge})
    graph = sparse.lil_array((len(nodes) + 1,) * 2)
    for one, other in edges:
        graph[nodes.index(one), nodes.index(other)] = 1
    count, labels = connected_components(graph, connection="strong")
    groups = [[n for n, at in zip(nodes, labels, strict=False) if at == k] for k in range(count)]
    return [each for each in groups if len(each) > 1]


def between_parts(edges):
    """Each import as one between the two sibling folders or files where its ends part."""
    for edge in edges:
        one, other = (name.split(".") for name in edge)
        pairs = enumerate(zip(one, other, strict=False))
        if (depth := next((at for at, (a, b) in pairs if a != b), None)) is not None:
            yield ".".join(one[: depth + 1]), ".".join(other[: depth + 1])
