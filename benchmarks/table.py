"""Markdown tables, printed row by row as their figures come."""

from collections.abc import Iterable, Sequence
from statistics import median


def print_head(titles: list[str]) -> None:
    """Begin a table."""
    print()
    print_row(titles)
    print("|---" * len(titles) + "|")


def print_row(cells: Iterable[object]) -> None:
    """One row."""
    print("|", " | ".join(str(cell) for cell in cells), "|", flush=True)


def with_worst(values: Iterable[float], form: str) -> str:
    """A cell with the median and the most, each in this format."""
    listed = list(values)
    return f"{median(listed):{form}} ({max(listed):{form}})"


def ranged(values: Sequence[float], form: str) -> str:
    """A cell with the median, the least and the most, each in this format."""
    return f"{median(values):{form}} ({min(values):{form}} to {max(values):{form}})"
