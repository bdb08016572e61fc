"""Warnings and progress bars."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import typer

from analysis.settings.messages import as_flags


def warn(warnings: Sequence[str]) -> None:
    for warning in warnings:
        print(f"Warning: {as_flags(warning)}", file=sys.stderr)


def conclude(summary: dict[str, Any], report: Path) -> None:
    warn(summary["warnings"])
    lines = [summary["finding"]]
    if "details" in summary:
        lines = [*summary["headline"], *summary["details"]]
    for line in lines:
        print(as_flags(line))
    print(f"Report: {report}")


def tell(line: str) -> None:
    print(as_flags(line), file=sys.stderr)


def conclude_study(result: Any) -> None:
    warn(result.summary["warnings"])
    for line in result.summary.get("headline", [result.summary["finding"]]):
        print(as_flags(line))
    if result.report.is_file():
        print(f"Table: {result.table}\nReport: {result.report}")
    if result.failures:
        raise typer.Exit(1)


@contextmanager
def progress_bar(description: str, total: int) -> Iterator[Callable[[int], None] | None]:
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(description, total=total)
        yield lambda done: bar.advance(task, done)
