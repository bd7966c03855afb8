"""Starts the node, and perhaps a recording and RViz. `--show-args` lists the arguments."""

import os
from pathlib import Path

from ament_index_python.packages import get_package_prefix, get_package_share_directory
from launch import Action, LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction, Shutdown
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

PACKAGE = "voldor_ros"
TOPICS = {  # Each argument's topic in the node, and the player's flag for it.
    "image": ("image", "--image-topic"),
    "camera_info": ("camera_info", "--info-topic"),
    "right_image": ("right/image", "--right-topic"),
    "right_camera_info": ("right/camera_info", ""),
    "depth_image": ("depth/image", "--depth-topic"),
    "points": ("points", "--points-topic"),
    "odom": ("odom", ""),
}
SETTINGS = {
    "mode": str,
    "calibration": str,
    "camera_height": float,
    "base_frame": str,
    "odom_frame": str,
    "publish_tf": bool,
    "use_sim_time": bool,
}
ARGUMENTS = {
    **{name: f"The topic for `{topic}`." for name, (topic, _) in TOPICS.items()},
    **{name: f"The parameter {name}; it overrides params_file." for name in SETTINGS},
    "params_file": "A parameter file, or one of the presets: default, fast, accurate.",
    "namespace": "The node's namespace.",
    "bag": "A bag, or any other input of `voldor run`, to play through the node.",
    "rviz": "true also starts RViz.",
    "python": "The interpreter to run under, such as that of a venv with torch.",
}


def _program(executable: str, given: dict[str, str], **options: object) -> Node:
    """colcon installs the executables into lib/voldor_ros, and pip into bin."""
    prefix = Path(get_package_prefix(PACKAGE))
    path = next((each for each in (prefix / "lib" / PACKAGE, prefix / "bin") if (each / executable).exists()), Path())
    return Node(executable=str(path / executable), prefix=given.get("python"), output="screen", **options)


def _actions(context: LaunchContext) -> list[Action]:
    given = {name: value for name in ARGUMENTS if (value := context.launch_configurations[name])}
    config = Path(get_package_share_directory(PACKAGE)) / "config"
    params = given.get("params_file", "default")
    params = str(config / f"{params}.yaml") if params in ("default", "fast", "accurate") else os.path.expanduser(params)
    if not os.path.isfile(params):
        raise FileNotFoundError(f"params_file {params} does not exist")
    remappings = [(topic, given[name]) for name, (topic, _) in TOPICS.items() if name in given]
    for image, info in (("image", "camera_info"), ("right_image", "right_camera_info")):
        if "/" in given.get(image, "") and info not in given:  # By convention, it lies beside the image.
            beside = given[image].removesuffix("/compressed").rpartition("/")[0]
            remappings.append((TOPICS[info][0], f"{beside}/camera_info"))
    shared = {"namespace": given.get("namespace"), "remappings": remappings}
    actions = []
    if "bag" in given:
        flags = {flag: given[name] for name, (_, flag) in TOPICS.items() if flag and name in given}
        flags |= {f"--{name}": given[name] for name in ("mode", "calibration") if given.get(name, "auto") != "auto"}
        words = [
            "play",
            given["bag"],
            "--clock",
            "--params",
            params,
            *(word for pair in flags.items() for word in pair),
        ]
        actions.append(_program("voldor", given, arguments=words, **shared))
        given = {"use_sim_time": "true"} | {name: value for name, value in given.items() if name != "calibration"}
    values = {name: _parsed(name, given[name], kind) for name, kind in SETTINGS.items() if name in given}
    parameters = [params, values] if values else [params]
    actions.append(_program("voldor_node", given, parameters=parameters, on_exit=Shutdown(), **shared))
    if _parsed("rviz", given.get("rviz", "false"), bool):
        time = {"use_sim_time": values.get("use_sim_time", False)}
        layout = ["-d", str(config / "voldor.rviz"), *(["-f", given["odom_frame"]] if "odom_frame" in given else [])]
        actions.append(Node(package="rviz2", executable="rviz2", arguments=layout, parameters=[time], **shared))
    return actions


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
