"""The extra cameras in a Kalibr camchain."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from voldor_ros.calibration.formats import kalibr, opencv
from voldor_ros.calibration.text.document import Content, Document
from voldor_ros.calibration.text.text_files import read_text
from voldor_ros.calibration.text.yaml_file import MAX_YAML_BYTES
from voldor_ros.config import StatedModel
from voldor_ros.errors import CalibrationError, InputError
from voldor_ros.geometry.camera import ExtraCamera
from voldor_ros.geometry.lie import invert

EXTRA_CAMERAS_KEY = "extra_cameras"
"""Under it, the file that a run writes has a camchain from `cam1` on."""


def extra_cameras_in(path: Path, topics: Sequence[str]) -> dict[str, ExtraCamera]:
    """By these topics; none if the file is no camchain. `cam0` is the first camera.

    Each is the camera whose `rostopic` it is. If Kalibr's own file names none of them, they are its last cameras,
    in order.
    """
    if not topics:
        return {}
    try:
        content = opencv.parse_storage(read_text(path, MAX_YAML_BYTES), path)
    except InputError:  # The first camera's reader knows more formats, and reports what it cannot read.
        return {}
    refined = content.section(EXTRA_CAMERAS_KEY)
    further = ((refined or content).section(f"cam{index}") for index in itertools.count(1))
    first = content if refined else content.section("cam0")
    sections = [first, *itertools.takewhile(bool, further)] if first else []
    named = {section.word("rostopic").strip("/"): index for index, section in enumerate(sections) if index}
    indices = {topic: index for topic in topics for own, index in named.items() if own and _is_same(topic, own)}
    if not (indices or refined) and len(topics) < len(sections):
        indices = dict(zip(topics, range(len(sections) - len(topics), len(sections)), strict=True))
    try:
        poses = [np.eye(4)]
        for before, section in itertools.pairwise(sections[: max(indices.values(), default=0) + 1]):
            poses.append(poses[-1] @ invert(kalibr.next_from_previous(before, section)))
        document = Document(path, Content({}), image_size=None, is_rectified=False, lens=StatedModel.AUTO)
        return {
            topic: ExtraCamera(topic, kalibr.listed_camera(document, sections[index]), poses[index])
            for topic, index in indices.items()
        }
    except CalibrationError as error:
        raise CalibrationError(f"{path}: {error}") from error


def _is_same(topic: str, own: str) -> bool:
    """Perhaps under a transport's ending."""
    return own.lower() in (topic.strip("/").lower(), topic.strip("/").rpartition("/")[0].lower())
