"""The commands of `voldor`, and their flags."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path

from voldor_ros import __version__
from voldor_ros.config import Mode
from voldor_ros.messages.roles import Role

TOPIC_ROLES = {
    Role.IMAGE: "camera",
    Role.INFO: "camera_info",
    Role.RIGHT: "right camera",
    Role.DEPTH: "depth images",
    Role.POINTS: "LiDAR scans",
    Role.IMU: "IMU",
    Role.GYRO: "gyroscope, if the IMU sends on two topics",
    Role.ACCEL: "accelerometer, if it does",
    Role.WHEELS: "wheel odometry",
}
_FOR_EACH_RUN = ["stride", "rate", "start", "duration", "save_depth", "bag", *(f"{role}_topic" for role in TOPIC_ROLES)]
_INPUTS = "a bag, a KITTI, TUM or EuRoC sequence, a video or a folder of images"
_PARAMS = "a parameter file, or default, fast or accurate"
_SMALLEST = 1e-3  # Of a number that must be positive.
_LARGEST = 1e6  # Of any. As seconds from the start, more is a stamp.


def _number(kind: Callable[[str], float], may_be_zero: bool = False) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if may_be_zero and not 0 <= value <= _LARGEST:
            raise argparse.ArgumentTypeError(f"{text!r} is not a number from 0 to {_LARGEST:,.0f}")
        if not may_be_zero and not _SMALLEST <= value <= _LARGEST:
            raise argparse.ArgumentTypeError(
                f"{text!r} is not a positive {'whole number' if kind is int else 'number'}"
            )
        return value

    return parse


def _add_topics(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each topic but the camera's."""
    for role, name in TOPIC_ROLES.items():
        if role is not Role.IMAGE:
            parser.add_argument(f"--{role}-topic", metavar="TOPIC", help=f"a bag's {name}")
    parser.add_argument(
        "--extra-topic", action="append", metavar="TOPIC", help="one more camera of a bag; may be repeated"
    )


def build_parser() -> argparse.ArgumentParser:
    """Every command and flag."""
    params = argparse.ArgumentParser(add_help=False)
    params.add_argument("--params", type=Path, metavar="FILE", help=_PARAMS)

    settings = argparse.ArgumentParser(add_help=False)
    settings.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="a setting; may be repeated")

    frames = argparse.ArgumentParser(add_help=False, parents=[settings])
    frames.add_argument("--fov", type=_number(float), metavar="DEGREES", help="horizontal, in place of a calibration")
    frames.add_argument("--stride", type=_number(int), default=1, metavar="N", help="use every Nth frame")
    frames.add_argument("--rate", type=_number(float), metavar="HZ", help="for input without stamps; default 10")
    seconds = _number(float, may_be_zero=True)
    frames.add_argument("--start", type=seconds, default=0.0, metavar="S", help="seconds from the first frame")
    frames.add_argument("--duration", type=_number(float), default=math.inf, metavar="S", help="seconds from there")
    frames.add_argument("--image-topic", metavar="TOPIC", help=f"a bag's {TOPIC_ROLES[Role.IMAGE]}")

    reading = argparse.ArgumentParser(add_help=False, parents=[frames])
    modes = [mode.value for mode in Mode if mode is not Mode.AUTO]
    reading.add_argument("--mode", choices=modes, help="default: the richest on offer")
    reading.add_argument("--calibration", metavar="FILE", help="in place of the input's own")
    _add_topics(reading)

    results = argparse.ArgumentParser(add_help=False)
    results.add_argument("--output", type=Path, required=True, metavar="DIR")
    results.add_argument("--save-depth", action="store_true", help="also write each keyframe's depth")
    results.add_argument("--bag", action="store_true", help="also write the results as an MCAP bag")

    parser = argparse.ArgumentParser(prog="voldor", description="Visual odometry with dense depth.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    command = commands.add_parser("demo", parents=[params, settings], help="play a rendered scene through the node")
    command.add_argument("--output", type=Path, default=Path("results/demo"), metavar="DIR")
    command.add_argument("--offline", action="store_true", help="run the same pipeline without ROS")

    command = commands.add_parser(
        "run", parents=[params, reading, results], help="process a recording, and write the results"
    )
    command.add_argument("input", type=Path, metavar="INPUT", help=_INPUTS)
    command.add_argument("--view", action="store_true", help="show the run in Rerun, and save it as view.rrd")
    command.add_argument("--colmap", action="store_true", help="adjust all keyframes, and write them as a COLMAP model")

    command = commands.add_parser("batch", parents=[reading, results], help="do many runs at once, and list them")
    command.add_argument("input", type=Path, nargs="+", metavar="INPUT", help=_INPUTS)
    command.add_argument("--params", type=Path, action="append", metavar="FILE", help=f"{_PARAMS}; may be repeated")
    where = command.add_mutually_exclusive_group()
    where.add_argument("--workers", type=_number(int), metavar="N", help="runs at a time; default: one for each core")
    where.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster that shares the files")

    command = commands.add_parser(
        "play", parents=[params, reading], help="publish a recording on the node's input topics"
    )
    command.add_argument("input", type=Path, metavar="INPUT", help=_INPUTS)
    command.add_argument("--speed", type=_number(float), default=1.0, metavar="FACTOR", help="of real time")
    command.add_argument("--loop", action="store_true", help="start again at the end")
    command.add_argument("--clock", action="store_true", help="also publish /clock")
    command.add_argument("--no-wait", action="store_true", help="start even if nothing subscribes to the images")

    command = commands.add_parser(
        "calibrate", parents=[params, frames], help="find a camera's calibration and extrinsics from a recording"
    )
    command.add_argument("input", type=Path, metavar="INPUT", help=_INPUTS)
    command.add_argument("--output", type=Path, required=True, metavar="FILE", help="a new ROS calibration file")
    _add_topics(command)

    command = commands.add_parser(
        "fit", parents=[params, reading], help="fit the residual model to recordings with true poses"
    )
    command.add_argument("input", type=Path, nargs="+", metavar="INPUT", help=_INPUTS)

    command = commands.add_parser(
        "export", parents=[params, settings], help="write RAFT as a file that runs without torch"
    )
    command.add_argument("--output", type=Path, required=True, metavar="FILE", help="for flow.weights")

    command = commands.add_parser("grid", help="write a saved map's occupancy grid in map_server's files")
    command.add_argument("map", type=Path, metavar="MAP", help="a file that map.save has written")
    command.add_argument("--output", type=Path, required=True, metavar="FILE.yaml", help="the image goes beside it")
    return parser


def flags_for_run(arguments: argparse.Namespace) -> list[str]:
    """A batch's flags that are no settings, and that each of its runs gets."""
    defaults = vars(build_parser().parse_args(["run", "INPUT", "--output", "DIR"]))
    flags = []
    for name in _FOR_EACH_RUN:
        value = getattr(arguments, name)
        if value != defaults[name]:
            flag = f"--{name.replace('_', '-')}"
            flags.append(flag if value is True else f"{flag}={value}")
    return flags
