"""Markdown tables, printed row by row as their figures come."""

from collections.abc import Iterable


def print_head(titles: list[str]) -> None:
    """Begin a table."""
    print()
    print_row(titles)
    print("|---" * len(titles) + "|")


def print_row(cells: Iterable[object]) -> None:
    """One row."""
    print("|", " | ".join(str(cell) for cell in cells), "|", flush=True)
