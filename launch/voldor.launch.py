"""Starts the node, and perhaps a recording and RViz. `--show-args` lists the arguments."""

import difflib
import math
import os
import re
import shutil
import sys
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ament_index_python.packages import PackageNotFoundError, get_package_prefix, get_package_share_directory
from launch import Action, LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, GroupAction, OpaqueFunction, Shutdown, TimerAction
from launch.events.process import ProcessExited
from launch.logging import get_logger
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue


class Topic(NamedTuple):
    """What a launch argument renames."""

    in_node: str
    player_flag: str = ""


PACKAGE = "voldor_ros"
NODE = "voldor"
PRESETS = ("default", "fast", "accurate")
MODES = ("auto", "mono", "stereo", "rgbd", "lidar")
TRUTHS = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}
TRANSPORTS = ("/compressed", "/compressedDepth", "/ffmpeg", "/foxglove")
LAST_FRAMES = 1.5  # Seconds for the node to answer them, after the recording has ended.
TOPICS = {
    "image": Topic("image", "--image-topic"),
    "camera_info": Topic("camera_info", "--info-topic"),
    "right_image": Topic("right/image", "--right-topic"),
    "right_camera_info": Topic("right/camera_info"),
    "depth_image": Topic("depth/image", "--depth-topic"),
    "depth_camera_info": Topic("depth/camera_info"),
    "points": Topic("points", "--points-topic"),
    "imu": Topic("imu", "--imu-topic"),
    "gyro": Topic("gyro", "--gyro-topic"),
    "accel": Topic("accel", "--accel-topic"),
    "wheel_odom": Topic("wheel/odom", "--wheels-topic"),
    "odom": Topic("odom"),
    "set_pose": Topic("~/set_pose"),
    "scan": Topic("~/scan"),
}
SETTINGS = {
    "mode": str,
    "calibration": str,
    "extra_images": str,
    "camera.fov": float,
    "camera_height": float,
    "imu.calibration": str,
    "extrinsics.refine": bool,
    "planar": bool,
    "map.load": str,
    "map.save": str,
    "map.initial_pose": str,
    "grid.enabled": bool,
    "base_frame": str,
    "odom_frame": str,
    "publish_tf": bool,
    "publish_map_tf": bool,
    "use_sim_time": bool,
}
ARGUMENTS = {
    **{name: f"The topic for `{topic.in_node}`." for name, topic in TOPICS.items()},
    **{name: f"The parameter {name}; it overrides params_file." for name in SETTINGS},
    "params_file": f"A parameter file, or one of the presets: {', '.join(PRESETS)}.",
    "namespace": "The node's namespace.",
    "bag": "A bag, or any other input of `voldor run`, to play through the node.",
    "rviz": "true also starts RViz.",
    "python": "The interpreter to run under, such as that of a venv with torch.",
}

Given = dict[str, str]
"""The arguments that are not empty."""


def _actions(context: LaunchContext) -> list[Action]:
    """Every argument is checked before anything starts, so that a mistake leaves nothing running."""
    _name_unknown_arguments(context)
    given = {name: value for name in ARGUMENTS if (value := context.launch_configurations[name])}
    _check_names_and_files(given)
    config_folder = Path(get_package_share_directory(PACKAGE)) / "config"
    params_file = _params_file(given, config_folder)
    values = {name: _parsed(name, given[name], kind) for name, kind in SETTINGS.items() if name in given}
    has_rviz = bool(_parsed("rviz", given.get("rviz", "false"), bool))
    keeping_open = {"rviz2"} if has_rviz else set()
    actions = []
    if "bag" in given:
        keeping_open.add("voldor_player")
        on_exit = partial(_one_less, keeping_open, "voldor_player")
        actions.append(_program("voldor", given, arguments=_player_arguments(given, params_file), on_exit=on_exit))
        values.setdefault("use_sim_time", True)
        for name in ("calibration", "camera.fov"):
            values.pop(name, None)  # The player sends it as camera_info.
        if "extra_images" in given:  # It sends raw images.
            raw = re.sub(rf"({'|'.join(TRANSPORTS)})(?![\w/])", "", given["extra_images"])
            values["extra_images"] = _parsed("extra_images", raw, str)
    parameters = [params_file, values] if values else [params_file]
    # With its name, the values above count for this node, and not only for all: a file's own section would win.
    actions.append(_program("voldor_node", given, name=NODE, parameters=parameters, on_exit=_node_has_ended))
    if has_rviz:
        on_exit = partial(_one_less, keeping_open, "rviz2") if "bag" in given else None
        actions.append(_rviz(given, config_folder, use_sim_time=bool(values.get("use_sim_time")), on_exit=on_exit))
    return actions


def _node_has_ended(event: ProcessExited, context: LaunchContext) -> Action | None:
    if context.is_shutdown:
        return None
    if event.returncode:
        raise RuntimeError("the node has failed: its own message is above")
    return Shutdown(reason="the node has ended")


def _one_less(keeping_open: set[str], name: str, event: ProcessExited, context: LaunchContext) -> Action | None:
    """A recording's launch ends when it is over, and RViz is closed."""
    if context.is_shutdown:
        return None
    if event.returncode and name == "voldor_player":
        raise RuntimeError("bag cannot be played: the player's own message is above")
    keeping_open.discard(name)
    return None if keeping_open else TimerAction(period=LAST_FRAMES, actions=[Shutdown(reason="the recording is over")])


def _name_unknown_arguments(context: LaunchContext) -> None:
    """Only on this file's own command line: one that includes it has arguments of its own."""
    if Path(__file__).name not in (Path(word).name for word in sys.argv):
        return
    for name in (word.partition(":=")[0] for word in context.argv):
        if name not in ARGUMENTS and not name.startswith("launch-"):
            close = difflib.get_close_matches(name, ARGUMENTS, n=1)
            hint = f"did you mean {close[0]}?" if close else "other settings go into params_file"
            get_logger(PACKAGE).warning(f"the launch argument {name} is unknown, and has no effect: {hint}")


def _check_names_and_files(given: Given) -> None:
    if given.get("mode", "auto") not in MODES:
        raise ValueError(f"mode must be one of {', '.join(MODES)}, not {given['mode']}")
    for name in ("bag", "calibration", "map.load"):
        if name in given and not os.path.exists(os.path.expanduser(given[name])):
            raise FileNotFoundError(f"{name} {given[name]} does not exist")
    if "python" in given:
        given["python"] = os.path.expanduser(given["python"])
        if shutil.which(given["python"].split()[0]) is None:
            raise FileNotFoundError(f"python {given['python']} is no program")
    for name in (*TOPICS, "namespace"):
        if name in given and not re.fullmatch(r"/?|(~|/?[A-Za-z_{][\w{}]*)(/[A-Za-z_{][\w{}]*)*", given[name]):
            raise ValueError(f"{name} must be a ROS name, such as /camera/image_raw, not {given[name]}")


def _params_file(given: Given, config_folder: Path) -> str:
    name = given.get("params_file", "default")
    path = str(config_folder / f"{name}.yaml") if name in PRESETS else os.path.expanduser(name)
    if not os.path.isfile(path):
        raise FileNotFoundError(f"params_file {path} does not exist")
    return path


def _remappings(given: Given) -> list[tuple[str, str]]:
    remappings = [(topic.in_node, given[name]) for name, topic in TOPICS.items() if name in given]
    taken = {given.get("camera_info")}
    for prefix, image in (("", "image"), ("right_", "right_image"), ("depth_", "depth_image")):
        info = f"{prefix}camera_info"
        if "/" in given.get(image, "") and info not in given:  # By convention, it lies beside the image.
            base = given[image].rpartition("/")[0] if given[image].endswith(TRANSPORTS) else given[image]
            beside = f"{base.rpartition('/')[0]}/camera_info"
            if beside not in taken or prefix != "depth_":
                remappings.append((TOPICS[info].in_node, beside))
            taken.add(beside)
    return remappings


def _player_arguments(given: Given, params_file: str) -> list[str]:
    words = ["play", given["bag"], "--clock", "--params", params_file]
    for name, topic in TOPICS.items():
        if topic.player_flag and name in given:
            words += [topic.player_flag, given[name]]
    for name in ("mode", "calibration"):
        if given.get(name, "auto") != "auto":
            words += [f"--{name}", given[name]]
    for name in ("camera.fov", "base_frame", "extra_images"):
        if name in given:
            words += ["--set", f"{name}={given[name]}"]
    return words


def _program(executable: str, given: Given, **options: object) -> Node:
    return Node(
        executable=_installed(executable),
        prefix=given.get("python"),
        namespace=given.get("namespace", ""),
        remappings=_remappings(given),
        output="screen",
        **options,
    )


def _installed(executable: str) -> str:
    """colcon installs the executables into lib/voldor_ros, and pip into bin. Failing both, PATH may have it."""
    prefix = Path(get_package_prefix(PACKAGE))
    for folder in (prefix / "lib" / PACKAGE, prefix / "bin"):
        if (folder / executable).exists():
            return str(folder / executable)
    return executable


def _rviz(given: Given, config_folder: Path, use_sim_time: bool, on_exit: object) -> Node:
    try:
        get_package_prefix("rviz2")
    except PackageNotFoundError:
        raise RuntimeError("rviz is true, but the package rviz2 is not installed") from None
    arguments = ["-d", str(config_folder / "voldor.rviz")]
    has_grid = _parsed("grid.enabled", given.get("grid.enabled", "false"), bool)
    if has_grid or "map.load" in given:  # 2D Pose Estimate is sent in the fixed frame.
        arguments += ["-f", "map"]
    elif "odom_frame" in given:
        arguments += ["-f", given["odom_frame"]]
    names = {"set_pose": "initialpose"} | given if "map.load" in given else given
    # To RViz, ~ would mean its own name.
    remappings = [tuple(name.replace("~", NODE) for name in pair) for pair in _remappings(names)]
    return Node(
        package="rviz2",
        executable="rviz2",
        arguments=arguments,
        parameters=[{"use_sim_time": use_sim_time}],
        namespace=given.get("namespace"),
        remappings=remappings,
        on_exit=on_exit,
    )


def _parsed(name: str, text: str, kind: type) -> object:
    if kind is str:
        return ParameterValue(text, value_type=str)
    if kind is bool:
        if text.lower() not in TRUTHS:
            raise ValueError(f"{name} must be true or false, not {text}")
        return TRUTHS[text.lower()]
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not 0 <= number < math.inf:
        raise ValueError(f"{name} must be a number that is not negative, with a point for decimals, not {text}")
    return number


def generate_launch_description() -> LaunchDescription:
    """An argument that is left empty changes nothing. The group keeps those from the files that are included later."""
    declared = [DeclareLaunchArgument(name, default_value="", description=text) for name, text in ARGUMENTS.items()]
    return LaunchDescription([GroupAction([*declared, OpaqueFunction(function=_actions)])])
