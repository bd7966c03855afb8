"""The `voldor` command: its arguments, and one clear line for each error."""

import argparse
import logging
import math
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import cv2
from tqdm.contrib.logging import logging_redirect_tqdm

from voldor_ros import __version__
from voldor_ros.cli.fit import fit
from voldor_ros.cli.parameter_file import load_config
from voldor_ros.cli.run import INTERRUPTED, run
from voldor_ros.cli.run_demo import demo
from voldor_ros.config import Config, Mode
from voldor_ros.errors import VoldorError, one_line
from voldor_ros.messages.roles import Role
from voldor_ros.recordings.interface import Options, Recording
from voldor_ros.recordings.recognise import open_recording
from voldor_ros.results.warning_list import WarningList, collected_warnings
from voldor_ros.ros import require_ros

_TOPIC_ROLES = {
    Role.IMAGE: "camera",
    Role.INFO: "camera_info",
    Role.RIGHT: "right camera",
    Role.DEPTH: "depth images",
    Role.POINTS: "LiDAR scans",
    Role.IMU: "IMU",
    Role.WHEELS: "wheel odometry",
}


def _positive(kind: Callable[[str], float]) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not 1e-3 <= value <= 1e6:
            wanted = "whole number" if kind is int else "number"
            raise argparse.ArgumentTypeError(f"{text!r} is not a positive {wanted}")
        return value

    return parse


def build_parser() -> argparse.ArgumentParser:
    """Every command and flag."""
    settings = argparse.ArgumentParser(add_help=False)
    settings.add_argument("--params", type=Path, metavar="FILE", help="a parameter file")
    settings.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="a setting; may be repeated")
    reading = argparse.ArgumentParser(add_help=False, parents=[settings])
    modes = [mode.value for mode in Mode if mode is not Mode.AUTO]
    reading.add_argument("--mode", choices=modes, help="default: the richest on offer")
    reading.add_argument("--calibration", metavar="FILE", help="in place of the input's own")
    reading.add_argument("--stride", type=_positive(int), default=1, metavar="N", help="use every Nth frame")
    reading.add_argument("--rate", type=_positive(float), metavar="HZ", help="for input without stamps; default 10")
    for role, name in _TOPIC_ROLES.items():
        reading.add_argument(f"--{role}-topic", metavar="TOPIC", help=f"a bag's {name}")

    parser = argparse.ArgumentParser(prog="voldor", description="Visual odometry with dense depth.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    inputs = "a bag, a KITTI, TUM or EuRoC sequence, a video or a folder of images"

    command = commands.add_parser("demo", parents=[settings], help="play a rendered scene through the node")
    command.add_argument("--output", type=Path, default=Path("results/demo"), metavar="DIR")
    command.add_argument("--offline", action="store_true", help="run the same pipeline without ROS")

    command = commands.add_parser("run", parents=[reading], help="process a recording, and write the results")
    command.add_argument("input", type=Path, metavar="INPUT", help=inputs)
    command.add_argument("--output", type=Path, required=True, metavar="DIR")
    command.add_argument("--save-depth", action="store_true", help="also write each keyframe's depth")
    command.add_argument("--bag", action="store_true", help="also write the results as an MCAP bag")

    command = commands.add_parser("play", parents=[reading], help="publish a recording on the node's input topics")
    command.add_argument("input", type=Path, metavar="INPUT", help=inputs)
    command.add_argument("--speed", type=_positive(float), default=1.0, metavar="FACTOR", help="of real time")
    command.add_argument("--loop", action="store_true", help="start again at the end")
    command.add_argument("--clock", action="store_true", help="also publish /clock")
    command.add_argument("--no-wait", action="store_true", help="start even if nothing subscribes to the images")

    command = commands.add_parser("fit", parents=[reading], help="fit the residual model to recordings with true poses")
    command.add_argument("input", type=Path, nargs="+", metavar="INPUT", help=inputs)
    return parser


def _open(path: Path, arguments: argparse.Namespace, config: Config) -> Recording:
    topics = {role: topic for role in _TOPIC_ROLES if (topic := getattr(arguments, f"{role}_topic"))}
    return open_recording(path.expanduser(), Options(config, rate=arguments.rate, topics=topics), arguments.stride)


def _dispatch(arguments: argparse.Namespace, ros_arguments: list[str], warnings: WarningList) -> int:
    config = load_config(arguments.params, arguments.set)
    if arguments.command == "demo":
        return demo(config, arguments.output, is_offline=arguments.offline, warnings=warnings)
    if arguments.mode:
        config.mode = arguments.mode
    if arguments.calibration:
        config.calibration = arguments.calibration
    if arguments.command == "fit":
        return fit((_open(path, arguments, config) for path in arguments.input), config)
    if arguments.command == "run":
        recording = _open(arguments.input, arguments, config)
        return run(
            recording, config, arguments.output, warnings, save_depth=arguments.save_depth, write_bag=arguments.bag
        )
    require_ros()
    from voldor_ros.ros.player import play

    return play(
        lambda: _open(arguments.input, arguments, config),
        speed=arguments.speed,
        loop=arguments.loop,
        has_clock=arguments.clock,
        wait=not arguments.no_wait,
        ros_arguments=ros_arguments,
    )


def main(argv: Sequence[str] | None = None) -> int:
    """The exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    split = words.index("--ros-args") if "--ros-args" in words else len(words)
    arguments = build_parser().parse_args(words[:split])
    logging.basicConfig(format="%(message)s")
    logging.getLogger("voldor_ros").setLevel(logging.INFO)
    if hasattr(cv2.utils, "logging"):  # Its decoders would add lines of their own to ours.
        cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_SILENT)
    try:
        with logging_redirect_tqdm(), collected_warnings() as warnings:
            return _dispatch(arguments, words[split:], warnings)
    except (VoldorError, OSError) as error:
        print(f"voldor: error: {error if isinstance(error, VoldorError) else one_line(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return INTERRUPTED
