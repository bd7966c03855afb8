"""A frame's extra cameras: their images, and their lenses and poses from camera_info and tf, or from a camchain."""

import logging
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from voldor_ros.calibration.camchain import extra_cameras_in
from voldor_ros.calibration.camera_info import CameraInfo
from voldor_ros.calibration.checks import Size, check_possible
from voldor_ros.config import Config, Rectified
from voldor_ros.errors import CalibrationError, VoldorError
from voldor_ros.geometry.camera import ExtraCamera, Rig
from voldor_ros.geometry.sampling import size_of
from voldor_ros.messages.decoding.images import decode_image
from voldor_ros.messages.roles import info_topic_beside, is_named_rectified
from voldor_ros.messages.synchroniser import Stamped
from voldor_ros.messages.tf.optical_frames import OpticalFrames
from voldor_ros.messages.tf.transforms import Transforms
from voldor_ros.pipeline.preprocessing.frame_builder import checked_image

logger = logging.getLogger(__name__)


class ExtraCameras:
    """Those of `extra_images`, each named by its topic. A fault of one costs only its own images."""

    def __init__(self, config: Config, transforms: Transforms, optical: OpticalFrames) -> None:
        self.names = config.extra_images.split()
        self._rectified = Rectified(config.image.rectified)
        self._transforms = transforms
        self._optical = optical
        self._of_file = (
            extra_cameras_in(Path(config.calibration).expanduser(), self.names) if config.calibration else {}
        )
        self.infos: dict[str, CameraInfo] = {}
        """The newest camera_info of each."""
        self.problems: dict[str, str] = {}
        """Why a camera's last image was left out."""
        self.last_headers: dict[str, tuple[int, str]] = {}
        """The stamp and the optical frame of each one's last image that was decoded."""
        self._found: dict[str, tuple[object, ExtraCamera]] = {}
        """Each one, with all that it was made of. Making it may warn of a rescaling."""

    def decode(
        self, images: Mapping[str, Stamped], first_frame: str
    ) -> tuple[tuple[ExtraCamera, ...], dict[str, tuple[np.ndarray, float]]]:
        """The cameras that are known so far, and these images with their stamps in seconds.

        `first_frame` is the first camera's optical frame. A camera counts from its camera_info on, so that its first
        image need not begin a new map.
        """
        decoded = {}
        for name in self.names:
            try:
                if name in images:
                    pixels = decode_image(images[name].item)
                    frame = images[name].item.header.frame_id
                    camera = self.find(name, first_frame, size_of(pixels), frame).camera
                    decoded[name] = (checked_image(pixels, camera.size, "the image"), images[name].stamp / 1e9)
                    self.problems.pop(name, None)
                    self.last_headers[name] = (images[name].stamp, self._optical.of(frame))
                elif name not in self._found:
                    self.find(name, first_frame)
            except VoldorError as error:
                if name in images and self.problems.get(name) != str(error):
                    self.problems[name] = str(error)
                    logger.warning("the extra camera %s is left out: %s", name, error)
        return tuple(self._found[name][1] for name in self.names if name in self._found), decoded

    def find(self, name: str, first_frame: str, size: Size | None = None, frame: str = "") -> ExtraCamera:
        """For images of this size and this frame; or else of those that its calibration names."""
        info, of_file = self.infos.get(name), self._of_file.get(name)
        if of_file:
            camera, pose = of_file.camera, of_file.camera_from_extra
        elif info is None:
            raise CalibrationError(f"{info_topic_beside(name)} has not come, and no Kalibr camchain names the camera")
        else:
            is_named_so = self._rectified is Rectified.AUTO and is_named_rectified(name)
            camera = info.camera(rectified=is_named_so or self._rectified is Rectified.YES)
            pose = self._pose(first_frame, self._optical.of(frame or info.frame))
        inputs = (camera, size or camera.size, pose.tobytes())
        if name not in self._found or self._found[name][0] != inputs:
            check_possible(Rig(camera))
            self._found[name] = (inputs, ExtraCamera(name, camera.fitted_to(*(size or camera.size)), pose))
        return self._found[name][1]

    def _pose(self, first_frame: str, frame: str) -> np.ndarray:
        pose = self._transforms.find(first_frame, frame) if first_frame and frame else None
        if pose is None:
            raise CalibrationError(
                f"no static transform joins its frame '{frame}' and the first camera's '{first_frame}'"
            )
        if self._transforms.moves(first_frame, frame):
            raise CalibrationError(f"a joint lies between its frame '{frame}' and the first camera's '{first_frame}'")
        return pose
