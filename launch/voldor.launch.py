"""Starts the node, and perhaps a recording and RViz. `--show-args` lists the arguments."""

import os
from pathlib import Path
from typing import NamedTuple

from ament_index_python.packages import get_package_prefix, get_package_share_directory
from launch import Action, LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction, Shutdown
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue


class Topic(NamedTuple):
    """What a launch argument renames."""

    in_node: str
    player_flag: str = ""


PACKAGE = "voldor_ros"
PRESETS = ("default", "fast", "accurate")
TOPICS = {
    "image": Topic("image", "--image-topic"),
    "camera_info": Topic("camera_info", "--info-topic"),
    "right_image": Topic("right/image", "--right-topic"),
    "right_camera_info": Topic("right/camera_info"),
    "depth_image": Topic("depth/image", "--depth-topic"),
    "points": Topic("points", "--points-topic"),
    "imu": Topic("imu", "--imu-topic"),
    "wheel_odom": Topic("wheel/odom", "--wheels-topic"),
    "odom": Topic("odom"),
}
SETTINGS = {
    "mode": str,
    "calibration": str,
    "camera_height": float,
    "imu.calibration": str,
    "planar": bool,
    "base_frame": str,
    "odom_frame": str,
    "publish_tf": bool,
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
    given = {name: value for name in ARGUMENTS if (value := context.launch_configurations[name])}
    config_folder = Path(get_package_share_directory(PACKAGE)) / "config"
    params_file = _params_file(given, config_folder)
    actions = []
    if "bag" in given:
        actions.append(_program("voldor", given, arguments=_player_arguments(given, params_file)))
        given.setdefault("use_sim_time", "true")
        given.pop("calibration", None)  # The player sends it as camera_info.
    values = {name: _parsed(name, given[name], kind) for name, kind in SETTINGS.items() if name in given}
    parameters = [params_file, values] if values else [params_file]
    actions.append(_program("voldor_node", given, parameters=parameters, on_exit=Shutdown()))
    if _parsed("rviz", given.get("rviz", "false"), bool):
        actions.append(_rviz(given, config_folder, use_sim_time=bool(values.get("use_sim_time"))))
    return actions


def _params_file(given: Given, config_folder: Path) -> str:
    name = given.get("params_file", "default")
    path = str(config_folder / f"{name}.yaml") if name in PRESETS else os.path.expanduser(name)
    if not os.path.isfile(path):
        raise FileNotFoundError(f"params_file {path} does not exist")
    return path


def _remappings(given: Given) -> list[tuple[str, str]]:
    remappings = [(topic.in_node, given[name]) for name, topic in TOPICS.items() if name in given]
    for image, info in (("image", "camera_info"), ("right_image", "right_camera_info")):
        if "/" in given.get(image, "") and info not in given:  # By convention, it lies beside the image.
            beside, _, _ = given[image].removesuffix("/compressed").rpartition("/")
            remappings.append((TOPICS[info].in_node, f"{beside}/camera_info"))
    return remappings


def _player_arguments(given: Given, params_file: str) -> list[str]:
    words = ["play", given["bag"], "--clock", "--params", params_file]
    for name, topic in TOPICS.items():
        if topic.player_flag and name in given:
            words += [topic.player_flag, given[name]]
    for name in ("mode", "calibration"):
        if given.get(name, "auto") != "auto":
            words += [f"--{name}", given[name]]
    return words


def _program(executable: str, given: Given, **options: object) -> Node:
    return Node(
        executable=_installed(executable),
        prefix=given.get("python"),
        namespace=given.get("namespace"),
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


def _rviz(given: Given, config_folder: Path, use_sim_time: bool) -> Node:
    arguments = ["-d", str(config_folder / "voldor.rviz")]
    if "odom_frame" in given:
        arguments += ["-f", given["odom_frame"]]
    return Node(
        package="rviz2",
        executable="rviz2",
        arguments=arguments,
        parameters=[{"use_sim_time": use_sim_time}],
        namespace=given.get("namespace"),
        remappings=_remappings(given),
    )


def _parsed(name: str, text: str, kind: type) -> object:
    if kind is bool:
        if text.lower() not in ("true", "false"):
            raise ValueError(f"{name} must be true or false, not {text}")
        return text.lower() == "true"
    return ParameterValue(text, value_type=str) if kind is str else kind(text)


def generate_launch_description() -> LaunchDescription:
    """An argument that is left empty changes nothing."""
    declared = [DeclareLaunchArgument(name, default_value="", description=text) for name, text in ARGUMENTS.items()]
    return LaunchDescription([*declared, OpaqueFunction(function=_actions)])
