"""All that happens to a frame before it is tracked: the checks of its sensor, its stamp and its image."""

from dataclasses import replace

import cv2
import numpy as np

from voldor_ros.config import Config
from voldor_ros.estimator.calibration.camera_extrinsics import CameraExtrinsics
from voldor_ros.estimator.calibration.intrinsics import SelfCalibration
from voldor_ros.geometry.camera import Rig
from voldor_ros.geometry.floor import Floor
from voldor_ros.geometry.sampling import picked
from voldor_ros.pipeline.frame import Extras, Frame
from voldor_ros.pipeline.preprocessing.ego_mask import EgoMask
from voldor_ros.pipeline.preprocessing.frame_builder import FrameBuilder
from voldor_ros.pipeline.preprocessing.image_circle import ImageCircle
from voldor_ros.pipeline.preprocessing.projector import Projector, without_dots
from voldor_ros.pipeline.preprocessing.sensor_check import SensorCheck
from voldor_ros.pipeline.preprocessing.standstill import StandstillDetector
from voldor_ros.sensors.ground.finder import GroundFinder
from voldor_ros.tracking.pose_measurement import Doubt
from voldor_ros.tracking.pyramid import build_pyramid


class Preprocessor:
    """Preprocesses one camera's frames, with its second sensor. What it has learnt of them outlives every map."""

    def __init__(self, rig: Rig, config: Config, mask: np.ndarray | None, camera: int = 0) -> None:
        self.frame_builder = FrameBuilder(rig, config, mask)
        self.sensor_check = SensorCheck(self.frame_builder)
        self.ground = GroundFinder(self.frame_builder.rectifier.working)
        self.calibration = SelfCalibration(self.frame_builder.rectifier.tracker_view, config, rig.readout, camera)
        self.extrinsics = CameraExtrinsics()
        """These three belong to the keyframe thread."""
        self.down: np.ndarray | None = None
        """Where the ground lies in the view, if the extrinsics are known. Each frame takes it along."""
        self.floor: Floor | None = None
        """And this too."""
        self._ego_mask = EgoMask()
        self._wide_ego_mask = EgoMask()
        self._wide_size = self.frame_builder.rectifier.tracker_view.reduced_to(config.image.working_pixels).size
        self._image_circle = ImageCircle()
        self._projector = Projector()
        self._standstill = StandstillDetector(self.frame_builder.rectifier.tracker_view)
        self._has_tracker = config.tracker.enabled
        self._visible = self.frame_builder.visible
        self._last_raw: np.ndarray | None = None

    def prepare(self, number: int, stamp: float, image: np.ndarray, extras: Extras, twist: np.ndarray) -> Frame:
        """The checked and rectified frame. The twist de-skews a scan."""
        return self.sensor_check.prepare(number, stamp, image, extras, twist)

    def inspect(self, frame: Frame, is_standing: bool) -> Frame:
        """The frame without what moves with the camera, and with what makes its image doubtful."""
        doubt = Doubt.NONE
        self._projector.update(frame.gray)
        if self._projector.is_on:
            gray = without_dots(frame.gray)
            tracker_gray = gray if frame.tracker_gray is frame.gray else without_dots(frame.tracker_gray)
            small = self.frame_builder.rectifier.to_working(gray)
            frame = replace(
                frame, gray=gray, small=small, tracker_gray=tracker_gray, pyramid=build_pyramid(tracker_gray)
            )
            doubt = Doubt.DOTS
        is_repeated = self._last_raw is not None and np.array_equal(frame.raw, self._last_raw)
        if is_repeated and np.ptp(frame.raw) > 0:  # A sound camera gives the same black in the dark.
            doubt = Doubt.FROZEN
        self._last_raw = frame.raw

        still_since = self._standstill.still_since(
            replace(frame, visible=self._visible), is_standing and self._has_tracker
        )
        if still_since is None:
            self._learn_masks(frame, is_standing)
        return replace(
            frame, visible=self._visible, doubt=doubt, down=self.down, floor=self.floor, still_since=still_since
        )

    def _learn_masks(self, frame: Frame, is_standing: bool) -> None:
        builder, circle = self.frame_builder, self._image_circle
        lit, fixed, wide_fixed = circle.lit, self._ego_mask.mask, self._wide_ego_mask.mask
        if builder.rig.camera.is_fisheye:
            circle.update(frame.raw, frame.stamp)
        if circle.lit is not lit:
            builder.set_image_circle(circle.lit)
        self._ego_mask.update(frame.small, frame.stamp, is_standing, frame.sensor)
        if builder.visible.wide_patches is not None:  # A fisheye sees the robot's own body mostly beside its middle.
            small = cv2.resize(frame.tracker_gray, self._wide_size, interpolation=cv2.INTER_AREA)
            visible = picked(builder.visible.wide_patches, self._wide_size)
            self._wide_ego_mask.update(small, frame.stamp, is_standing, None, visible)
        if circle.lit is not lit or self._ego_mask.mask is not fixed or self._wide_ego_mask.mask is not wide_fixed:
            self._visible = builder.visible_beside(self._ego_mask.mask, self._wide_ego_mask.mask)
