"""`voldor demo`: the rendered scene through the real node, or through the same pipeline where there is no ROS."""

import logging
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from voldor_ros.cli.run import run
from voldor_ros.config import RULES, Config
from voldor_ros.demo.hall import CAMERA_HEIGHT, demo_recording
from voldor_ros.errors import DependencyError, VoldorError
from voldor_ros.geometry.lie import invert
from voldor_ros.messages.assembler import stamp_of
from voldor_ros.messages.images import decode_image
from voldor_ros.messages.mount import LOOKING_FORWARD
from voldor_ros.messages.transforms import pose_from
from voldor_ros.recordings.ground_truth import write_tum
from voldor_ros.recordings.interface import Capture, Recording
from voldor_ros.results import folder as results
from voldor_ros.results.scoring import describe, score
from voldor_ros.ros import require_ros

_PICTURES = ("~/flow", "~/depth/image", "~/rigidness")
_SHOWN = 0.6  # Of the way through the scene: the red crate is then in full view.
_LAST_WORDS = 1.5  # Seconds for the last frame's odometry, and the diagnostics after it.

logger = logging.getLogger(__name__)


def demo(config: Config, folder: Path, is_offline: bool) -> int:
    """The exit status."""
    config = replace(config, mode="mono", camera_height=config.camera_height or CAMERA_HEIGHT)
    results.check_folder(folder)
    if not is_offline:
        try:
            require_ros()
        except DependencyError as error:
            logger.warning("running the same pipeline offline, because %s", error)
            is_offline = True
    recording = demo_recording()
    if is_offline:
        return run(recording, config, folder)
    captures = list(recording.captures)
    _write(folder, recording, captures, _through_node(captures, config))
    return 0


def _through_node(captures: list[Capture], config: Config) -> dict[str, list[Any]]:
    """What the node published, by topic."""
    from diagnostic_msgs.msg import DiagnosticArray

    from voldor_ros.ros import round_trip
    from voldor_ros.ros.outputs import OUTPUTS
    from voldor_ros.ros.player import Player

    domain = round_trip.private_domain()
    settings = {name: value for name, value in config.as_dict().items() if value != RULES[name].default}
    with round_trip.node_process(settings, domain) as process, round_trip.listener(domain) as heard:
        for topic in ("odom", *_PICTURES):
            heard.listen(topic.replace("~", "voldor"), OUTPUTS[topic])
        heard.listen("/diagnostics", DiagnosticArray)
        player = Player(heard.node)
        player.advertise(captures[0].load())
        player.wait_until_heard(lambda: process.poll() is None)
        if process.poll() is not None:
            raise VoldorError("the node did not start: its own message is above")
        player.play(tqdm(captures, unit="frame", leave=False, disable=None))
        time.sleep(_LAST_WORDS)
    return {topic.replace("voldor", "~"): list(messages) for topic, messages in heard.messages.items()}


def _write(folder: Path, recording: Recording, captures: list[Capture], heard: dict[str, list[Any]]) -> None:
    from voldor_ros.results.report import Views, write_report

    pictures = [{stamp_of(message): message for message in heard.get(topic, [])} for topic in _PICTURES]
    complete = sorted(set.intersection(*map(set, pictures)))
    if len(heard.get("odom", [])) < len(captures) // 10 or not complete or not heard.get("/diagnostics"):
        raise VoldorError("the node gave next to no odometry or depth: see its log above, or try --offline")
    stamps, placed = [stamp_of(each) for each in heard["odom"]], [each.pose.pose for each in heard["odom"]]
    poses = invert(LOOKING_FORWARD) @ np.array([pose_from(p.position, p.orientation) for p in placed]) @ LOOKING_FORWARD
    errors, paths = score(stamps, {"online": poses}, recording.truth, is_metric=True)
    status = {pair.key: pair.value for pair in heard["/diagnostics"][-1].status[0].values}
    shown = complete[int(_SHOWN * len(complete))]
    flow, depth, rigidness = (decode_image(each[shown]) for each in pictures)
    image = next(capture for capture in captures if capture.stamp == shown).load().image
    title = f"rendered scene through the node over DDS, {status['flow_backend'].upper()} flow: "
    title += f"odometry for {len(stamps)} of {len(captures)} frames\n{describe(errors['errors'])}"
    results.claim_folder(folder)
    write_tum(folder / "trajectory.txt", stamps, poses)
    counts = {"complete": True, "frames": len(captures), "tracked_frames": len(stamps), "metric": True}
    results.write_summary(folder, counts | {"flow_backend": status["flow_backend"], "diagnostics": status} | errors)
    views = Views(image, flow, depth, rigidness / 255)
    write_report(folder / "report.png", title, paths, views, "m", np.zeros((0, 2), int))
    print(f"{title}\nthe picture is {folder / 'report.png'}")
