"""`--view`: a run in Rerun, as it goes. It is always saved, and shown as well if there is a display."""

import logging
import os
import socket
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from voldor_ros.errors import DependencyError, one_line
from voldor_ros.estimate import Estimate, Keyframe
from voldor_ros.geometry.lie import invert, transform
from voldor_ros.results.folder import VIEW
from voldor_ros.results.fused_cloud import FARTHEST

_LOOPBACK = "127.0.0.1"
_WINDOW_START = 3.0  # Seconds within which the viewer ends, if the display is of no use to it.
_CLOUD_STEP = 3  # Pixels between the points that are shown: 6,000 to a keyframe.
_PATH_PIECE = 100  # Poses to one line. The whole path at each frame would grow with the square of its length.
_PATH_COLOUR = (255, 140, 0)

logger = logging.getLogger(__name__)


def import_rerun() -> Any:
    """The library, or an error that says how to get it."""
    try:
        import rerun
        import rerun.blueprint

        rerun.RecordingStream.set_sinks  # noqa: B018 (an old version, or another package of that name, has none)
    except (ImportError, AttributeError) as error:
        raise DependencyError(
            f"--view needs Rerun, which does not import under {sys.executable} ({one_line(error)}): run "
            f"'{sys.executable} -m pip install --upgrade rerun-sdk'"
        ) from error
    return rerun


class Viewer:
    """Logs a run to Rerun. Poses are those of trajectory.txt."""

    def __init__(self, folder: Path) -> None:
        self._rerun = rerun = import_rerun()
        self._stream = rerun.RecordingStream("voldor")
        sinks = [rerun.FileSink(folder / VIEW)]
        has_display = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
        if port := _start_window() if has_display else None:
            sinks.append(rerun.GrpcSink(f"rerun+http://{_LOOPBACK}:{port}/proxy"))
        else:
            logger.info("no window can be opened here: see the run later, with 'rerun %s'", folder / VIEW)
        self._stream.set_sinks(*sinks, default_blueprint=_layout(rerun.blueprint))
        self._stream.log("world", rerun.ViewCoordinates.RDF, static=True)
        self._first_stamp: float | None = None
        self._piece: list[np.ndarray] = []
        self._pieces = 0

    def add(self, estimate: Estimate) -> None:
        """Log one frame's pose."""
        rerun = self._rerun
        if self._first_stamp is None:
            self._first_stamp = estimate.stamp
        self._stream.set_time("time", duration=estimate.stamp - self._first_stamp)
        pose = estimate.registered_pose
        self._stream.log("world/camera", rerun.Transform3D(translation=pose[:3, 3], mat3x3=pose[:3, :3]))
        if len(self._piece) == _PATH_PIECE:
            self._piece = self._piece[-1:]
            self._pieces += 1
        self._piece.append(pose[:3, 3])
        self._stream.log(f"world/path/{self._pieces}", rerun.LineStrips3D([self._piece], colors=[_PATH_COLOUR]))

    def add_keyframe(self, keyframe: Keyframe, estimate: Estimate, joins_cloud: bool) -> None:
        """Log a keyframe's image and depth, after the frame that brought it."""
        rerun = self._rerun
        camera = keyframe.camera
        matrix = camera.matrix
        matrix[:2, 2] += 0.5  # Rerun has the centre of the top left pixel there.
        is_known = np.isfinite(keyframe.depth)
        typical = float(np.median(keyframe.depth[is_known])) if is_known.any() else 1.0
        pinhole = rerun.Pinhole(image_from_camera=matrix, resolution=camera.size, image_plane_distance=typical / 8)
        self._stream.log("world/camera/view", pinhole)
        colours = "BGR" if keyframe.image.ndim == 3 else "L"
        self._stream.log("world/camera/view/image", rerun.Image(keyframe.image, color_model=colours).compress())
        depth = rerun.DepthImage(np.nan_to_num(keyframe.depth), meter=1.0, depth_range=(0.0, FARTHEST * typical))
        self._stream.log("world/camera/view/depth", depth)
        if joins_cloud:
            points, bgr = keyframe.cloud(_CLOUD_STEP)
            is_near = np.linalg.norm(points - keyframe.pose[:3, 3], axis=1) < FARTHEST * typical
            points = transform(estimate.registered_pose @ invert(estimate.pose), points[is_near])
            self._stream.log(f"world/cloud/{keyframe.number}", rerun.Points3D(points, colors=bgr[is_near, ::-1]))

    def close(self) -> None:
        """Finish the file. The window stays open."""
        self._stream.disconnect()


def _layout(blueprint: Any) -> Any:
    world = blueprint.Spatial3DView(
        name="path and cloud", origin="world", contents=["/**", "- /world/camera/view/depth"]
    )
    pictures = [
        blueprint.Spatial2DView(name=name, origin="world/camera/view", contents=[f"/world/camera/view/{name}"])
        for name in ("image", "depth")
    ]
    return blueprint.Blueprint(blueprint.Horizontal(world, blueprint.Vertical(*pictures)), collapse_panels=True)


def _start_window() -> int | None:
    """Start the viewer on the loopback, which older Rerun's own start does not. Its port, or None if it ends."""
    with socket.socket() as probe:
        probe.bind((_LOOPBACK, 0))
        port = int(probe.getsockname()[1])
    command = [sys.executable, "-m", "rerun", "--bind", _LOOPBACK, "--port", str(port), "--expect-data-soon"]
    window = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, start_new_session=True)
    try:
        window.wait(_WINDOW_START)
    except subprocess.TimeoutExpired:
        return port
    return None
