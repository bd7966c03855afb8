"""Settings from a parameter file and from the command line."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from voldor_ros.calibration.text.yaml_file import read_yaml
from voldor_ros.config import Config
from voldor_ros.errors import SettingError

_PRESETS = ("default", "fast", "accurate")


def load_config(file: Path | None, assignments: Iterable[str] = ()) -> Config:
    """The defaults, then a preset, a ROS parameter file or a plain YAML mapping, then each `NAME=VALUE`."""
    config = Config()
    if file is not None:
        file = _preset(file.name) if _is_preset(file) else file.expanduser()
        if not file.exists():
            raise SettingError(f"{file} does not exist: name a parameter file, or one of {', '.join(_PRESETS)}")
        for values in _our_sections(file):
            try:
                config.update({name: value for name, value in values.items() if name != "use_sim_time"})
            except SettingError as error:
                raise SettingError(f"{file}: {error}") from error
    for assignment in assignments:
        name, equals, value = assignment.partition("=")
        if not equals:
            raise SettingError(f"--set takes NAME=VALUE, not {assignment!r}")
        config.set(name.strip().removesuffix(":"), value.strip())
    return config


def params_name(file: Path | None) -> str:
    """What stands for the file from any directory; empty for none."""
    if file is None:
        return ""
    return str(file) if _is_preset(file) else os.path.abspath(file.expanduser())


def _is_preset(file: Path) -> bool:
    return str(file) in _PRESETS and not file.is_file()


def _preset(name: str) -> Path:
    """A preset's file: beside the package in a clone, and under the package's prefix after pip or colcon."""
    above_package = Path(__file__).parents[2]
    folders = [above_package / "config"] if (above_package / "package.xml").is_file() else []
    folders += [prefix / "share/voldor_ros/config" for prefix in (above_package, *above_package.parents)]
    for folder in folders:
        if (folder / f"{name}.yaml").is_file():
            return folder / f"{name}.yaml"
    raise SettingError(f"the preset {name} was not installed with the package in {above_package}: name its file")


def _our_sections(file: Path) -> list[dict[Any, Any]]:
    """The sections for our node or for all; else the only node's, whatever its name; else the whole file."""
    content = read_yaml(file)
    sections = _node_sections(content)
    if not sections:
        return [content]
    ours = [values for node, values in sections if node.rpartition("/")[2] in ("voldor", "*", "**", "")]
    if len(sections) > 1 and not ours:
        raise SettingError(f"{file} has parameters for several nodes, and none of them is called voldor")
    return ours or [values for _, values in sections]


def _node_sections(content: dict[Any, Any], node: str = "") -> list[tuple[str, dict[Any, Any]]]:
    """Each `ros__parameters`, with the full name of its node."""
    sections = []
    for key, value in content.items():
        if not isinstance(value, dict):
            continue
        if key == "ros__parameters":
            sections.append((node, value))
        else:
            sections += _node_sections(value, f"{node}/{key}")
    return sections
