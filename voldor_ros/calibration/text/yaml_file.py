"""YAML as ROS and OpenCV write it and as people edit it, within limits."""

import re
from pathlib import Path
from typing import Any

import yaml

from voldor_ros.calibration.text.document import Content
from voldor_ros.calibration.text.text_files import NUMBER, read_text
from voldor_ros.errors import InputError, one_line

MAX_YAML_BYTES = 1_000_000  # A calibration has a few thousand, or some more with its corner points.
_MAX_DEPTH = 32  # Levels of nesting. The parser recurses for each.
_MAX_VALUES = 100_000  # After aliases are expanded, by which a small file could fill the memory.


class _Loader(yaml.SafeLoader):
    """Counts what it reads, and refuses a key that is given two values."""

    depth = 0
    values = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        is_alias = self.check_event(yaml.AliasEvent)
        values_before = self.values
        self.depth += 1
        if self.depth > _MAX_DEPTH:
            raise yaml.YAMLError(f"it nests deeper than the limit of {_MAX_DEPTH}")
        node: Any = super().compose_node(parent, index)
        self.depth -= 1
        if is_alias:
            self.values += getattr(node, "size", _MAX_VALUES)  # No size yet: it holds itself.
        else:
            self.values += 1
            node.size = self.values - values_before
        if self.values > _MAX_VALUES:
            raise yaml.YAMLError(f"it expands past the limit of {_MAX_VALUES:,} values")
        return node

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen: dict[str, Any] = {}
        for key, value in node.value:
            if isinstance(key, yaml.ScalarNode) and seen.setdefault(key.value, value.value) != value.value:
                raise yaml.YAMLError(f"line {key.start_mark.line + 1} gives {key.value} a second time")
        return super().construct_mapping(node, deep)


for _tag, _plain in (("opencv-matrix", "map"), ("opencv-nd-matrix", "map"), ("python/tuple", "seq")):
    _Loader.add_constructor(f"tag:yaml.org,2002:{_tag}", _Loader.yaml_constructors[f"tag:yaml.org,2002:{_plain}"])
# YAML 1.1 reads 1e-5 as text, 0640 as octal and `no` as false. Users mean none of these.
_Loader.yaml_implicit_resolvers = {}
_Loader.add_constructor("!whole", lambda loader, node: int(node.value))
for _tag, _pattern in (
    ("!whole", r"[-+]?[0-9]{1,30}"),
    ("tag:yaml.org,2002:float", NUMBER.pattern),
    ("tag:yaml.org,2002:bool", "true|True|TRUE|false|False|FALSE"),
    ("tag:yaml.org,2002:null", "~|null|Null|NULL|"),
    ("tag:yaml.org,2002:merge", "<<"),
):
    _Loader.add_implicit_resolver(_tag, re.compile(f"^(?:{_pattern})$"), None)


def read_content(path: Path) -> Content:
    """The mapping in a YAML or JSON file, with keys that match loosely."""
    return Content(read_yaml(path))


def read_yaml(path: Path) -> dict[Any, Any]:
    """The mapping in a YAML or JSON file; of the echo of a topic, the first."""
    return parse_yaml(read_text(path, MAX_YAML_BYTES), path)


def parse_yaml(text: str, path: Path) -> dict[Any, Any]:
    """The mapping in a file's text. No pattern here may scan past a line's end, or blank lines take quadratic time."""
    if text.lstrip().startswith("{"):  # The indentation of JSON means nothing, and may mix tabs and spaces.
        text = re.sub(r"(?m)^[ \t]+", "", text)
    else:
        text = re.sub(r"(?m)^%YAML.*", "", text)  # OpenCV's first line is no valid YAML.
        text = re.sub(r"(?m)^([ \t]*[A-Za-z][\w.]*):(?=[^\s:=])", r"\1: ", text)  # OpenCV needs no space there.
    header = re.search(r"(?im)^header:", text)
    if header and (end := text.find("\n---", header.end())) >= 0:
        text = text[:end]
    indents_with_tabs = re.search(r"(?m)^ *\t[ \t]*\w.*:", text)
    indents_with_spaces = re.search(r"(?m)^ +\w.*:", text)
    if indents_with_tabs and indents_with_spaces:
        raise InputError(f"{path} is indented with both tabs and spaces: use spaces alone")
    text = text.expandtabs(4)
    try:
        documents = [each for each in yaml.load_all(text, _Loader) if each is not None]
    except (yaml.YAMLError, ValueError) as error:
        problem = re.sub(r'in "<unicode string>", ', "at ", one_line(error))
        raise InputError(f"{path} cannot be read as YAML: {problem}") from error
    if len(documents) != 1 or not isinstance(documents[0], dict):
        raise InputError(f"{path} must hold one YAML mapping of names to values")
    return documents[0]
