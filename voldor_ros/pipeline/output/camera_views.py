"""Each camera's image of a frame, as loop closure and localization take it."""

from collections.abc import Sequence

import numpy as np

from voldor_ros.geometry.lie import invert
from voldor_ros.mapping.frame_input import CameraView
from voldor_ros.mapping.places.features import RectifiedImage
from voldor_ros.pipeline.frame import Frame
from voldor_ros.pipeline.per_frame.camera_tracker import CameraTracker
from voldor_ros.pipeline.preprocessing.preprocessor import Preprocessor


def camera_views(
    frames: Sequence[Frame], cameras: Sequence[CameraTracker], preprocessors: Sequence[Preprocessor], turn_rate: float
) -> dict[int, CameraView]:
    """By the indices of these frames' cameras."""
    first_from_body = invert(preprocessors[0].frame_builder.rectifier.view_from_camera)
    views = {}
    for frame in frames:
        rectifier = preprocessors[frame.camera].frame_builder.rectifier
        image = RectifiedImage(frame.gray, rectifier.view, rectifier.view_from_camera, frame.visible.patches, turn_rate)
        first_from_own = np.eye(4)
        if frame.camera:
            first_from_own = first_from_body @ cameras[frame.camera].body_from_frame(frame) @ rectifier.view_from_camera
        views[frame.camera] = CameraView(image, first_from_own)
    return views
