"""Whether depth images are registered to the colour camera; and if not, their own camera."""

import logging
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from voldor_ros.calibration.camera_info import CameraInfo
from voldor_ros.errors import CalibrationError
from voldor_ros.geometry.camera import Camera, Rig
from voldor_ros.messages.roles import Role, is_named_rectified
from voldor_ros.messages.tf.optical_frames import Frames

_MAX_DEPTH_OFFSET = 0.005  # Metres. A depth image whose frame lies further from the camera's is not registered to it.
_SAME_VIEW = 0.005  # Of the focal length. Intrinsics that differ less are the same ones, rounded or scaled.

logger = logging.getLogger(__name__)


def with_depth_camera(
    rig: Rig,
    frames: Frames,
    camera_from_depth: np.ndarray | None,
    infos: Mapping[Role, CameraInfo],
    topics: Mapping[Role, str],
) -> Rig:
    """The rig with the depth camera, if the depth images are not registered and their camera is known."""
    info = infos.get(Role.DEPTH_INFO)
    depth_topic = topics[Role.DEPTH]
    is_apart = camera_from_depth is not None and np.linalg.norm(camera_from_depth[:3, 3]) > _MAX_DEPTH_OFFSET
    is_its_info = info is not None and info.frame.lstrip("/") in ("", frames.partner_as_named.lstrip("/"))
    if info is None or not is_its_info or not any(info.k):
        if is_apart:
            logger.warning(
                "%s held depth in the frame '%s', not '%s': give its camera_info, or use the registered depth",
                depth_topic,
                frames.partner,
                frames.camera,
            )
        return rig
    try:
        if not is_apart and _shares_the_view(info, infos.get(Role.INFO), frames, rig.camera):
            return rig
        depth_camera = info.camera(is_named_rectified(depth_topic))
    except CalibrationError as error:
        held = f"{topics[Role.DEPTH_INFO]} held {info.summary}"
        logger.warning("the depth is taken to be registered, because %s (%s)", error, held)
        return rig
    if camera_from_depth is None:
        logger.warning(
            "%s held depth that is not registered, and no transform leads from its frame '%s' to '%s': the two "
            "cameras are taken to be in one place",
            depth_topic,
            frames.partner,
            frames.camera,
        )
        camera_from_depth = np.eye(4)
    return replace(rig, depth_camera=depth_camera, camera_from_depth=camera_from_depth)


def _shares_the_view(depth: CameraInfo, colour: CameraInfo | None, frames: Frames, camera: Camera) -> bool:
    """Whether the depth has the colour image's pixels, as the driver describes them: a user's file may differ."""
    depth_camera = depth.camera(rectified=False)
    if not camera.has_aspect_of(*depth_camera.size):
        return False
    if colour is None or not any(colour.k):
        return frames.partner == frames.camera
    return any(
        np.allclose(
            colour.camera(is_colour_rectified).resized(*depth_camera.size).intrinsics,
            depth.camera(is_depth_rectified).intrinsics,
            rtol=0,
            atol=_SAME_VIEW * depth_camera.focal,
        )
        for is_colour_rectified in (False, True)
        for is_depth_rectified in (False, True)
    )
