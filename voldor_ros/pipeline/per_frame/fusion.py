"""Hands the estimator all that the cameras have measured of a frame, and the reported motion its result."""

import math

import numpy as np

from voldor_ros.estimator.estimator import Estimator, FusedPose
from voldor_ros.estimator.factors.relative_pose import UncertainPose
from voldor_ros.estimator.fusion import PROPAGATING, VisualPose
from voldor_ros.estimator.link import Source
from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.lie import invert, se3_log, twist_lengths
from voldor_ros.pipeline.frame import Frame
from voldor_ros.pipeline.output.motion import LOST_VARIANCE, Motion, Step
from voldor_ros.pipeline.per_frame.depth_odometry import DepthOdometry
from voldor_ros.pipeline.per_frame.step_noise import StepNoise
from voldor_ros.pipeline.source_of_scale import SourceOfScale
from voldor_ros.sensors.depth.rgbd import DepthImage
from voldor_ros.tracking.corners import cell_size, find_corners
from voldor_ros.tracking.pose_measurement import Doubt, PoseMeasurement, PoseSource

_TEXTURED = 140  # Inliers, beside which a depth camera's geometry would add nothing.
_CELLS = 600  # Of the image. If half of them hold a corner, it is full of texture.
_NEAREST_SCENE = 0.15  # Metres. No whole scene lies nearer to a robot's camera.
_UNMEASURED = 10.0  # Scene depths: the deviation of a position that vision cannot tell.
_VISIBLE_MOTION = 0.002  # Scene depths plus radians: about a pixel.


def _needs_geometry(frame: Frame, inliers: int) -> bool:
    """Only for lack of texture. If there is much, and little matches, the camera has moved too far for geometry too."""
    if not isinstance(frame.sensor, DepthImage) or frame.doubt is Doubt.FROZEN or inliers >= _TEXTURED:
        return False
    return len(find_corners(frame.gray, frame.visible.patches, cell_size(frame.gray.shape, _CELLS))) < _CELLS / 2


class FrameFusion:
    """Fuses one rig's frames. `camera` is that of its depth maps."""

    def __init__(self, estimator: Estimator, motion: Motion, scale: SourceOfScale, camera: Camera) -> None:
        self._estimator = estimator
        self._motion = motion
        self._scale = scale
        self._geometry = DepthOdometry(camera)
        self._noise = StepNoise()

    def is_stale(self, frame: Frame) -> bool:
        """Whether the image is a repeated one while the IMU or the wheels feel motion."""
        estimator = self._estimator
        if frame.doubt is not Doubt.FROZEN or not estimator.propagated_by:
            return False
        length, angle = twist_lengths(se3_log(invert(estimator.pose) @ estimator.predicted))
        return length / estimator.scene_depth + angle > _VISIBLE_MOTION

    def shows_moving_object(self, measurement: PoseMeasurement) -> bool:
        """Whether a monocular camera's first parallax comes with too little propagated travel to be the scene's."""
        estimator = self._estimator
        travel = float(np.linalg.norm((estimator.predicted - estimator.keyframe_pose)[:3, 3]))
        return bool(estimator.propagated_by) and travel < _NEAREST_SCENE * measurement.parallax

    def delay_sigmas(self, frame: Frame) -> np.ndarray:
        """(6,) of a camera's motion from the first camera's stamp to its own."""
        return self._noise.delay_sigmas(frame.delay, self._estimator.scene_depth)

    def fuse(
        self, frame: Frame, measurement: PoseMeasurement | None, own_inliers: int, map_has_depth: bool
    ) -> FusedPose | None:
        """With vision's answer, or the LiDAR's, if there is one. None if no sensor tells the pose.

        The frame is the first camera's, whose tracker has found `own_inliers`.
        """
        estimator = self._estimator
        last_pose = estimator.pose
        vision = geometry = None
        is_jump = False
        if measurement and measurement.by is PoseSource.LIDAR:
            geometry = UncertainPose(invert(last_pose) @ measurement.world_from_camera, measurement.covariance)
        elif measurement:
            length = float(np.linalg.norm((measurement.world_from_camera - last_pose)[:3, 3]))
            is_jump = self._noise.jumps_on_thawing(measurement, length, estimator.elapsed, estimator.scene_depth)
            vision = self._visual_pose(measurement, map_has_depth)
        if (
            not geometry
            and (self._scale.of_map.fits_sensor or not map_has_depth)
            and _needs_geometry(frame, own_inliers)
        ):
            geometry = self._geometry.step(frame, estimator, vision)

        fused = estimator.update(vision, geometry)
        if fused and is_jump and fused.sensors == {Source.VISION}:
            estimator.forget_velocity()
            self._report(frame, fused, None)
        elif fused and vision and Source.VISION in fused.sensors:
            withheld = se3_log(invert(last_pose @ fused.step.mean) @ vision.fit.mean)
            self._report(frame, fused, self._covariance_with_vision(fused, geometry, withheld))
        elif fused:
            self._report(frame, fused, fused.step.covariance)
        return fused

    def coast(self, frame: Frame) -> FusedPose:
        """The frame lies between two images of the only camera that sees."""
        fused = self._estimator.coast()
        self._report(frame, fused, fused.step.covariance)
        return fused

    def extrapolate(self, frame: Frame) -> None:
        """A map begins at a frame that no sensor has reached. Its pose is a guess, of which nothing is claimed."""
        self._report(frame, self._estimator.extrapolate(), np.eye(6) * LOST_VARIANCE)

    def _covariance_with_vision(
        self, fused: FusedPose, geometry: UncertainPose | None, withheld: np.ndarray
    ) -> np.ndarray:
        """Of the step. Unless an IMU or wheels count, the filter's own would take constant velocity for evidence.

        `withheld` (6,) is what vision's step has beyond the fused one.
        """
        if fused.sensors & PROPAGATING:
            return fused.step.covariance + self._noise.while_frozen
        covariance = self._noise.of_step + np.outer(withheld, withheld)
        if geometry and Source.GEOMETRY in fused.sensors:
            covariance = covariance @ np.linalg.solve(covariance + geometry.covariance, geometry.covariance)
        if fused.rejected & PROPAGATING:  # It reaches to their answer.
            covariance = covariance + fused.step.covariance
        return 0.5 * (covariance + covariance.T)

    def _visual_pose(self, measurement: PoseMeasurement, map_has_depth: bool) -> VisualPose:
        """A monocular camera without depth sees the rotation, and perhaps the direction of travel.

        Others tell the rest.
        """
        estimator = self._estimator
        pose = measurement.world_from_camera
        step = se3_log(invert(estimator.pose) @ pose)
        elapsed = estimator.elapsed if math.isfinite(estimator.elapsed) else 1.0
        shared, doubt = self._noise.measure(measurement, step, estimator.twist, elapsed, estimator.scene_depth)
        covariance = measurement.covariance.copy()
        if estimator.propagated_by and not map_has_depth:
            reached = pose if measurement.parallax else estimator.predicted
            travel = (reached - estimator.keyframe_pose)[:3, 3] @ pose[:3, :3] / estimator.scene_depth
            unseen = np.outer(travel, travel) / (travel @ travel) if measurement.parallax else np.eye(3)
            covariance[:3, :3] += (_UNMEASURED * estimator.scene_depth) ** 2 * unseen
            if not measurement.parallax:  # The rotation has taken up what the travel did to the scene.
                covariance[3:, 3:] += np.eye(3) * (travel @ travel)
        is_ambiguous = measurement.parallax and not map_has_depth  # Two near views trade travel for rotation.
        return VisualPose(
            fit=UncertainPose(pose, covariance),
            shared=shared / 2,  # A step has the errors of two poses.
            doubt=doubt,
            is_sound=measurement.doubt in (Doubt.NONE, Doubt.FROZEN, Doubt.DOTS) and not is_ambiguous,
            weakness=self._noise.weakness,
            has_position=map_has_depth,
        )

    def _report(self, frame: Frame, fused: FusedPose, covariance: np.ndarray | None) -> None:
        """Without a covariance, the step is left out."""
        if covariance is None or math.isinf(fused.elapsed):
            self._noise = StepNoise()
            self._motion.move_to(fused.pose, frame.stamp, None)
        else:
            # Before the first sure metres, a keyframe rescales the whole path instead.
            has_metres = self._scale.has_been_sure and self._estimator.inputs.is_scale_known
            scale = self._estimator.scale if has_metres else 1.0
            step = Step(UncertainPose(fused.step.mean, covariance), fused.elapsed, fused.staleness, scale)
            self._motion.move_to(fused.pose, frame.stamp, step)
        self._geometry.follow(frame)
