"""batch.png: the table as bars."""

import textwrap
from collections import Counter
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from voldor_ros.batch.overview import TABLE, Progress, Row
from voldor_ros.runtime.storing import replacing

_MAX_ROWS = 60  # Of more runs, the worst are shown.
_ROW_HEIGHT = 0.32  # Inches.
_NAME_WIDTH = 40  # Characters.
_NOTE_WIDTH = 70  # Characters.
_TROUBLES = {"in doubt": "tab:orange", "lost": "tab:red", "skipped": "0.5"}


def write_chart(file: Path, rows: list[Row]) -> None:
    """Draw the chart. The runs that need a look come first."""
    shown = sorted(rows, key=_concern, reverse=True)[:_MAX_ROWS]
    figure = Figure(figsize=(16, 1.6 + _ROW_HEIGHT * len(shown)), dpi=100, layout="constrained")
    counts = Counter(row.status for row in rows)
    title = ", ".join(f"{counts[status]} {status}" for status in Progress if counts[status])
    figure.suptitle(title if len(shown) == len(rows) else f"{title}: the worst {len(shown)}. All are in {TABLE}")
    frames, troubles, seconds, errors, notes = figure.subplots(1, 5, sharey=True, width_ratios=[2, 3, 2, 2, 6])
    frames.set_yticks(range(len(shown)), [_printable(row.run[-_NAME_WIDTH:]) for row in shown], parse_math=False)
    frames.set_ylim(len(shown) - 0.5, -0.5)
    _draw_bars(frames, "frames", [row.frames for row in shown], "{:,}")
    _draw_troubles(troubles, shown)
    _draw_bars(seconds, "seconds", [row.seconds for row in shown], "{:,.0f}")
    _draw_bars(errors, "ATE, m", [row.ate_m for row in shown], "{:.3g}")
    _draw_notes(notes, shown)
    with replacing(file) as picture:
        figure.savefig(picture, format="png")


def _percentages(row: Row) -> list[float]:
    """The percentages of a run's frames, in the order of `_TROUBLES`."""
    counts = row.doubtful_frames, row.lost_frames, row.skipped_frames
    return [100 * (count or 0) / (row.frames or 1) for count in counts]


def _concern(row: Row) -> tuple[bool, float, int, float]:
    doubtful, lost, skipped = _percentages(row)
    return row.status is not Progress.DONE, lost + skipped, row.warnings or 0, doubtful


def _draw_bars(plot: Axes, title: str, values: list[float | None], template: str) -> None:
    bars = plot.barh(range(len(values)), [value or 0 for value in values], color="tab:blue")
    plot.bar_label(bars, ["" if value is None else template.format(value) for value in values], padding=3)
    plot.set(title=title, xticks=[], xlim=(0, 1.5 * (max(value or 0 for value in values) or 1)))


def _draw_troubles(plot: Axes, rows: list[Row]) -> None:
    percentages = [_percentages(row) for row in rows]
    for index, (name, colour) in enumerate(_TROUBLES.items()):
        starts = [sum(each[:index]) for each in percentages]
        plot.barh(range(len(rows)), [each[index] for each in percentages], left=starts, color=colour, label=name)
    plot.set(title="% of the frames", xlim=(0, 100))
    plot.figure.legend(loc="outside lower center", ncols=len(_TROUBLES), frameon=False)


def _draw_notes(plot: Axes, rows: list[Row]) -> None:
    plot.set_title("error, or warnings", loc="left")
    plot.set_axis_off()
    for index, row in enumerate(rows):
        if row.status is not Progress.DONE:
            note, colour = row.error or "has not run to its end", "tab:red"
        else:
            note, colour = f"{row.warnings}: {row.first_warning}" if row.warnings else "", "black"
        text = textwrap.shorten(
            _printable(note.replace(row.input, Path(row.input).name)), _NOTE_WIDTH, placeholder=" ..."
        )
        plot.text(0, index, text, color=colour, va="center", parse_math=False, clip_on=True)


def _printable(text: str) -> str:
    """A file's name need not be valid text."""
    return text.encode(errors="replace").decode()
