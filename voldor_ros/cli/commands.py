"""From the arguments to the command that they name, and one clear line for each error."""

import argparse
import logging
import sys
from pathlib import Path

import cv2
from tqdm.contrib.logging import logging_redirect_tqdm

from voldor_ros.calibration.from_settings import warn_of_guess
from voldor_ros.cli.arguments import TOPIC_ROLES, build_parser, flags_for_run
from voldor_ros.cli.batch_command import batch
from voldor_ros.cli.calibrate import calibrate
from voldor_ros.cli.export_command import export_raft
from voldor_ros.cli.fit import fit
from voldor_ros.cli.grid_command import export_grid
from voldor_ros.cli.parameter_file import load_config, params_name
from voldor_ros.cli.run import run
from voldor_ros.cli.run_demo import demo
from voldor_ros.config import Config
from voldor_ros.errors import ERROR_PREFIX, SettingError, VoldorError, one_line
from voldor_ros.recordings.interface import Options, Recording
from voldor_ros.recordings.recognise import open_recording
from voldor_ros.results.recorder import OptionalResults
from voldor_ros.results.warning_list import LOG_FORMAT, WarningList, collected_warnings
from voldor_ros.ros import require_ros


def run_command(words: list[str]) -> int:
    """Run the command, and return the exit status."""
    split = words.index("--ros-args") if "--ros-args" in words else len(words)
    arguments = build_parser().parse_args(words[:split])
    console = logging.StreamHandler()
    console.setFormatter(logging.Formatter(LOG_FORMAT, defaults={"place": ""}))
    logging.basicConfig(handlers=[console])
    logging.getLogger("voldor_ros").setLevel(logging.INFO)
    if hasattr(cv2.utils, "logging"):  # Its decoders would add lines of their own to ours.
        cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_SILENT)
    try:
        with logging_redirect_tqdm(), collected_warnings() as warnings:
            return _dispatch(arguments, words[split:], warnings)
    except (VoldorError, OSError) as error:
        print(f"{ERROR_PREFIX}{error if isinstance(error, VoldorError) else one_line(error)}", file=sys.stderr)
        return 1


def _dispatch(arguments: argparse.Namespace, ros_arguments: list[str], warnings: WarningList) -> int:
    if arguments.command == "batch":
        return _batch(arguments)
    if arguments.command == "grid":
        return export_grid(arguments.map.expanduser(), arguments.output.expanduser())
    config = _config(arguments, arguments.params)
    if arguments.command == "demo":
        return demo(config, arguments.output, is_offline=arguments.offline, warnings=warnings)
    if arguments.command == "export":
        return export_raft(config, arguments.output.expanduser())
    if arguments.command == "calibrate":
        return calibrate(lambda guess: _open(arguments.input, arguments, guess), config, arguments.output)
    warn_of_guess(config)
    if arguments.command == "fit":
        return fit((_open(path, arguments, config) for path in arguments.input), config)
    if arguments.command == "run":
        wanted = OptionalResults(
            depth=arguments.save_depth, bag=arguments.bag, view=arguments.view, colmap=arguments.colmap
        )
        return run(_open(arguments.input, arguments, config), config, arguments.output, warnings, wanted)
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


def _batch(arguments: argparse.Namespace) -> int:
    configs = {params_name(file): _config(arguments, file) for file in arguments.params or [None]}
    flags = flags_for_run(arguments)
    return batch(
        arguments.input, configs, flags, arguments.output, scheduler=arguments.scheduler, workers=arguments.workers
    )


def _config(arguments: argparse.Namespace, params: Path | None) -> Config:
    """The settings from the file, then from `--set`, and last from the flags that are settings."""
    config = load_config(params, arguments.set)
    flags = vars(arguments)
    if flags.get("mode"):
        config.mode = flags["mode"]
    if flags.get("calibration") and flags.get("fov"):
        raise SettingError("--fov stands in for a calibration: give it or --calibration, not both")
    if flags.get("calibration"):
        config.calibration = flags["calibration"]
    if flags.get("extra_topic"):
        config.extra_images = flags["extra_topic"]
    if flags.get("fov"):
        config.camera.fov = flags["fov"]
        config.calibration = ""
    return config


def _open(path: Path, arguments: argparse.Namespace, config: Config) -> Recording:
    topics = {role: topic for role in TOPIC_ROLES if (topic := getattr(arguments, f"{role}_topic", None))}
    options = Options(config, rate=arguments.rate, topics=topics)
    return open_recording(path.expanduser(), options, arguments.stride, arguments.start, arguments.duration)
