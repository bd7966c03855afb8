"""`voldor demo`: the rendered scene through the real node, or through the same pipeline where there is no ROS."""

import logging
import math
import time
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from voldor_ros.cli.run import run
from voldor_ros.config import Config, Mode
from voldor_ros.demo.hall import CAMERA_HEIGHT, demo_recording
from voldor_ros.errors import DependencyError, VoldorError
from voldor_ros.estimate import TrackingState
from voldor_ros.geometry.base_plane import LOOKING_FORWARD
from voldor_ros.geometry.lie import invert
from voldor_ros.messages.capture import Capture
from voldor_ros.messages.decoding.images import decode_image
from voldor_ros.messages.tf.transforms import pose_from, stamp_of
from voldor_ros.pipeline.output.motion import LOST_VARIANCE
from voldor_ros.recordings.interface import Recording
from voldor_ros.results.folder import check_folder, claim_folder, locked, write_summary
from voldor_ros.results.frame_table import FrameRow
from voldor_ros.results.metrics.scoring import describe, score
from voldor_ros.results.recorder import OptionalResults
from voldor_ros.results.trajectory_file import write_tum
from voldor_ros.results.warning_list import WarningList
from voldor_ros.ros import require_ros
from voldor_ros.sensors.ground.plane import IMAGE_DOWN

_SHOWN = 0.6  # Of the way through the scene: the red crate is then in full view.
_LAST_WORDS = 1.5  # Seconds for the last frame's odometry, and the diagnostics after it.

logger = logging.getLogger(__name__)


class _Received(NamedTuple):
    """The messages that the node published."""

    odometry: list[Any]
    flow: list[Any]
    depth: list[Any]
    rigidness: list[Any]
    diagnostics: list[Any]


def demo(config: Config, folder: Path, is_offline: bool, warnings: WarningList) -> int:
    """Run the demo, and return the exit status."""
    config = replace(config, mode=Mode.MONO, camera_height=config.camera_height or CAMERA_HEIGHT)
    recording = demo_recording()
    if not is_offline:
        try:
            require_ros()
            with locked(folder):
                check_folder(folder)
                captures = list(recording.captures)
                _write(folder, recording, captures, _through_node(captures, config), warnings)
            return 0
        except DependencyError as error:
            logger.warning("running the same pipeline offline, because %s", error)
    return run(recording, config, folder, warnings, OptionalResults())


def _through_node(captures: list[Capture], config: Config) -> _Received:
    from diagnostic_msgs.msg import DiagnosticArray

    from voldor_ros.ros import round_trip
    from voldor_ros.ros.player import Player
    from voldor_ros.ros.publishers import OUTPUTS, Output

    domain = round_trip.private_domain()
    settings = config.changed()
    topics = {
        output: output.replace("~", "voldor") for output in (Output.ODOM, Output.FLOW, Output.DEPTH, Output.RIGIDNESS)
    }
    with round_trip.node_process(settings, domain) as process, round_trip.listener(domain) as listener:
        for output, topic in topics.items():
            listener.listen(topic, OUTPUTS[output])
        listener.listen("/diagnostics", DiagnosticArray)
        player = Player(listener.node)
        player.advertise(captures[0].load())
        player.wait_until_heard(lambda: process.poll() is None, expects_node=True)
        if process.poll() is not None:
            raise VoldorError("the node did not start: its own message is above")
        player.play(tqdm(captures, unit="frame", leave=False, disable=None))
        time.sleep(_LAST_WORDS)
    return _Received(
        odometry=list(listener.messages[topics[Output.ODOM]]),
        flow=list(listener.messages[topics[Output.FLOW]]),
        depth=list(listener.messages[topics[Output.DEPTH]]),
        rigidness=list(listener.messages[topics[Output.RIGIDNESS]]),
        diagnostics=list(listener.messages["/diagnostics"]),
    )


def _by_stamp(messages: list[Any]) -> dict[int, Any]:
    return {stamp_of(message): message for message in messages}


def _rows(odometry: list[Any]) -> list[FrameRow]:
    """The rows as a subscriber sees them: a message does not say why its covariance is large."""
    rows = []
    for index, message in enumerate(odometry):
        stamp = stamp_of(message)
        row = FrameRow(index, stamp, (stamp - stamp_of(odometry[0])) / 1e9, TrackingState.LOST)
        if message.pose.covariance[0] != LOST_VARIANCE:
            linear, angular = message.twist.twist.linear, message.twist.twist.angular
            speed = math.hypot(linear.x, linear.y, linear.z)
            row = row._replace(state=TrackingState.TRACKING, speed=speed, turn_rate=angular.z)
        rows.append(row)
    return rows


def _write(
    folder: Path, recording: Recording, captures: list[Capture], heard: _Received, warnings: WarningList
) -> None:
    flows = _by_stamp(heard.flow)
    depths = _by_stamp(heard.depth)
    rigidnesses = _by_stamp(heard.rigidness)
    complete = sorted(flows.keys() & depths.keys() & rigidnesses.keys())
    if len(heard.odometry) < len(captures) // 10 or not complete or not heard.diagnostics:
        raise VoldorError("the node gave next to no odometry or depth: see its log above, or try --offline")
    stamps = [stamp_of(message) for message in heard.odometry]
    base_poses = [pose_from(message.pose.pose.position, message.pose.pose.orientation) for message in heard.odometry]
    poses = invert(LOOKING_FORWARD) @ np.array(base_poses) @ LOOKING_FORWARD
    errors, paths = score(stamps, {"online": poses}, recording.truth, is_metric=True)
    status = {pair.key: pair.value for pair in heard.diagnostics[-1].status[0].values}
    title = f"rendered scene through the node over DDS, {status['flow_backend'].upper()} flow: "
    title += f"odometry for {len(stamps)} of {len(captures)} frames\n{describe(errors['errors'])}"
    claim_folder(folder)
    write_tum(folder / "trajectory.txt", stamps, poses)
    counts: dict[str, Any] = {"complete": True, "frames": len(captures), "tracked_frames": len(stamps), "metric": True}
    counts["warnings"] = warnings.texts
    write_summary(folder, counts | {"flow_backend": status["flow_backend"], "diagnostics": status} | errors)
    from voldor_ros.results.report.figure import Views, write_report
    from voldor_ros.results.report.path_plots import Paths

    shown = complete[int(_SHOWN * len(complete))]
    captures_by_stamp = {capture.stamp: capture for capture in captures}
    views = Views(
        image=captures_by_stamp[shown].load().image,
        flow=decode_image(flows[shown]),
        depth=decode_image(depths[shown]),
        rigidness=decode_image(rigidnesses[shown]) / 255,
    )
    drawn = Paths(
        paths, unit="m", down=IMAGE_DOWN, loops=np.zeros((0, 2), int), camera_from_base=invert(LOOKING_FORWARD)
    )
    write_report(folder / "report.png", title, paths=drawn, rows=_rows(heard.odometry), views=views, unit="m")
    print(f"{title}\nthe picture is {folder / 'report.png'}")
