"""The report's plots over time: our speed and rate of turn, beside those of the wheels and the gyroscope."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from voldor_ros.estimate import TrackingState
from voldor_ros.results.frame_table import SKIPPED, FrameRow, column
from voldor_ros.results.report.path_plots import GYRO_COLOUR, WHEEL_COLOUR


def draw_rates(
    speed: Axes,
    turn: Axes,
    rows: Sequence[FrameRow],
    unit: str,
    span: tuple[float, float] | None,
    warning_times: Sequence[float],
) -> None:
    """Draw both plots. `span` is the worst moment's. Beside wheels, the speed is the forward one, with its sign."""
    times = column(rows, "time")
    has_wheels = np.isfinite(column(rows, "wheel_speed")).any()
    curves = [
        (speed, "forward_speed" if has_wheels else "speed", "ours", "tab:blue"),
        (speed, "wheel_speed", "wheels", WHEEL_COLOUR),
        (turn, "turn_rate", "ours", "tab:blue"),
        (turn, "wheel_turn_rate", "wheels", WHEEL_COLOUR),
        (turn, "gyro_turn_rate", "gyroscope", GYRO_COLOUR),
    ]
    for plot, name, label, colour in curves:
        values = column(rows, name)
        if np.isfinite(values).any():
            plot.plot(times, values, color=colour, linewidth=1.8 if label == "ours" else 0.9, label=label)
    for plot in (speed, turn):
        _shade(plot, times, rows)
        if span:
            plot.axvspan(*span, facecolor="none", edgecolor="black", linestyle="--", label="worst moment")
        if warning_times:
            tops = np.ones(len(warning_times))
            at_top = plot.get_xaxis_transform()
            plot.plot(warning_times, tops, "v", color="tab:red", transform=at_top, clip_on=False, label="first warning")
    speed.set(ylabel=f"{'forward ' * bool(has_wheels)}speed\n({unit}/s)", ylim=(None if has_wheels else 0, None))
    speed.tick_params(labelbottom=False)
    turn.sharex(speed)
    turn.set(xlabel="time (s)", ylabel="left turn\n(rad/s)")
    handles, labels = turn.get_legend_handles_labels()
    speed.legend(handles, labels, fontsize="small", loc="lower right", bbox_to_anchor=(1, 1.02), ncols=len(labels) or 1)


def _shade(plot: Axes, times: np.ndarray, rows: Sequence[FrameRow]) -> None:
    """A frame's shade covers the step that leads to it."""
    shades = [
        ("lost or skipped", "tab:red", [row.state in (TrackingState.LOST, SKIPPED) for row in rows]),
        ("without vision", "tab:cyan", [row.is_without_vision for row in rows]),
        ("in doubt", "gold", [bool(row.doubt) for row in rows]),
    ]
    whole_height = plot.get_xaxis_transform()
    for name, colour, marked in shades:
        if any(marked):
            heights = np.array(marked, float)
            plot.fill_between(
                times, heights, step="pre", color=colour, alpha=0.3, lw=0, transform=whole_height, label=name
            )
