"""The keyframe branch: each camera's flow, VOLDOR window and new landmarks, and then the estimator's window."""

import logging
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from voldor_ros.config import Config
from voldor_ros.estimate import ScaleSource
from voldor_ros.estimator.estimator import WindowInput
from voldor_ros.estimator.factors.priors import Prior
from voldor_ros.estimator.state import offset_key
from voldor_ros.estimator.window import FREE_KEYFRAMES, SlidingWindow
from voldor_ros.geometry.lie import invert
from voldor_ros.mapping.global_adjustment.archive import ArchivedCamera, KeyframeArchive
from voldor_ros.pipeline.frame import Frame
from voldor_ros.pipeline.keyframes.back_end import BackEnd, WindowResult
from voldor_ros.pipeline.keyframes.camera_mapper import CameraMapper, Dense, FinishedImage, KeyframeImage, SceneSize
from voldor_ros.pipeline.keyframes.dense import FlowMeasurement
from voldor_ros.pipeline.per_frame.flow_check import graded
from voldor_ros.pipeline.preprocessing.preprocessor import Preprocessor
from voldor_ros.pipeline.resources import Resources
from voldor_ros.pipeline.source_of_scale import MapScale
from voldor_ros.sensors.ground.alignment import GroundPlane
from voldor_ros.tracking.photometric_check import PhotometricCheck
from voldor_ros.tracking.pose_measurement import PoseMeasurement

logger = logging.getLogger(__name__)


class NewKeyframe(NamedTuple):
    """All that the branch is handed."""

    images: Sequence[KeyframeImage]
    """Of the cameras that have a part in it. The first is the leading one's."""
    world_from_body: np.ndarray
    scale: MapScale
    measured: WindowInput

    def with_sensor_if(self, fits: bool) -> "NewKeyframe":
        """Without a sensor that measured too little, or that does not fit the map's scale."""
        return self._replace(images=[image._replace(frame=_with_sensor_if(image.frame, fits)) for image in self.images])


class FinishedKeyframe(NamedTuple):
    """The result for one keyframe, in the map's world."""

    images: tuple[FinishedImage | None, ...]
    """By each camera's index; None for one that has no part in the map."""
    body_from_views: tuple[np.ndarray, ...]
    """Their extrinsics, in map units."""
    pose: np.ndarray
    starts_map: bool
    has_depth: bool
    tracked_at: np.ndarray
    """The keyframe's pose as it was handed in."""
    scale_correction: float
    """The factor by which the world has been rescaled since."""
    optimized: WindowResult
    measured_by: ScaleSource | None
    """What gave this keyframe metres, if anything did."""
    scene_size: SceneSize
    revised: dict[int, np.ndarray]
    """The poses of the last consecutive keyframes, by frame number."""
    depth_ratios: np.ndarray | None = None
    """A sensor's depth over the flow's, if the two could be compared."""


class KeyframeBranch:
    """Owns the windows and the local maps. One thread at a time may call it."""

    def __init__(
        self,
        preprocessors: Sequence[Preprocessor],
        resources: Resources,
        config: Config,
        scene_size: SceneSize,
        window: SlidingWindow,
    ) -> None:
        self.cameras = [CameraMapper(each, resources, config, scene_size) for each in preprocessors]
        local_maps = [camera.local_map for camera in self.cameras if camera.local_map]
        self._back_end = BackEnd(
            window, local_maps, config.camera_height, [each.extrinsics for each in self.cameras[1:]]
        )
        self._seeks_ground = config.camera_height > 0
        self._leader = self.cameras[0]
        """The leading camera of the newest keyframe, whose scene's depth stands for all."""
        self._keyframes_in_map = 0
        self._archive = resources.archive
        self.archived_cameras = [
            ArchivedCamera(each.frame_builder.rectifier, each.calibration, index)
            for index, each in enumerate(preprocessors)
        ]

    def corner_count(self, frame: Frame) -> int:
        """How many it shows; 0 if they are too few to begin a map. Any thread may ask."""
        corners = self.cameras[frame.camera].dense.corners(frame)
        return 0 if corners is None else len(corners)

    def start(self, keyframe: NewKeyframe) -> FinishedKeyframe:
        """Begin a new map at it."""
        images = [image._replace(dense=Dense.START) for image in keyframe.with_sensor_if(fits=True).images]
        keyframe = keyframe._replace(images=images)
        depth_before = self._leader.scene_size.depth
        _, poses = self._add_images(keyframe)
        self._keyframes_in_map = 0
        self.add_links(keyframe.measured)
        self._back_end.begin_map()
        finished = self._optimize(keyframe, poses, had_depth=False)
        is_arbitrary = keyframe.scale.source is ScaleSource.ARBITRARY
        return finished._replace(scale_correction=finished.scene_size.depth / depth_before if is_arbitrary else 1.0)

    def add_links(self, measured: WindowInput) -> None:
        """Give the estimator's window its next nodes."""
        self._back_end.add_links(measured, self._leader.scene_size.depth)

    def estimate_pose(
        self, frame: Frame, check: PhotometricCheck, tracked: PoseMeasurement | None, scale: MapScale
    ) -> FlowMeasurement | None:
        """The frame's pose from RAFT and VOLDOR, which need no guess; or the tracker's, if that proves better."""
        dense = self.cameras[frame.camera].dense
        corners = dense.corners(frame)
        if corners is None:
            return None
        return dense.estimate_pose(_with_sensor_if(frame, scale.fits_sensor), check, corners, tracked)

    def check_and_add(
        self, keyframe: NewKeyframe, check: PhotometricCheck, tracked: PoseMeasurement
    ) -> FinishedKeyframe:
        """`estimate_pose` for the leading image and then `add`, while the tracker goes on from its own pose.

        A better one comes as a correction.
        """
        leading, *others = keyframe.images
        measurement, candidate = self.estimate_pose(leading.frame, check, tracked, keyframe.scale) or (tracked, None)
        pose = measurement.world_from_camera @ invert(leading.body_from_image)
        finished = self.add(
            keyframe._replace(
                images=[leading._replace(candidate=candidate), *others],
                world_from_body=pose,
                measured=keyframe.measured.moved(invert(keyframe.world_from_body) @ pose),
            )
        )
        images = list(finished.images)
        if own := images[leading.frame.camera]:
            images[leading.frame.camera] = own._replace(checked_pose=graded(measurement, check.mismatch(measurement)))
        return finished._replace(tracked_at=keyframe.world_from_body, images=tuple(images))

    def add(self, keyframe: NewKeyframe) -> FinishedKeyframe:
        """Make a tracked frame the newest keyframe."""
        tracked_at = keyframe.world_from_body
        if not keyframe.scale.fits_sensor and any(image.frame.has_depth for image in keyframe.images):
            return self.start(keyframe)
        keyframe = keyframe.with_sensor_if(keyframe.scale.fits_sensor)
        tracked = [image for image in keyframe.images if image.is_tracked]
        had_depth = any(self.cameras[image.frame.camera].has_depth for image in tracked)

        pose, poses = self._add_images(keyframe)
        self.add_links(keyframe.measured.moved(invert(tracked_at) @ pose))
        self._back_end.make_room(had_depth)
        finished = self._optimize(keyframe, poses, had_depth)

        first = next((image for image in tracked if image.frame.camera == 0 and image.dense is Dense.FOLLOW), None)
        ratios = self.cameras[0].depth_ratios() if first else None
        scale_correction = None if ratios is None or len(tracked) > 1 else self.cameras[0].scale_correction(ratios)
        if first and scale_correction is not None and self.corner_count(first.frame):
            logger.warning(
                "the last steps were %.2f times as long as the depth says: the map starts anew", 1 / scale_correction
            )
            started = self.start(keyframe._replace(world_from_body=finished.pose))
            return started._replace(tracked_at=tracked_at, scale_correction=scale_correction)
        return finished._replace(depth_ratios=ratios)

    def _add_images(self, keyframe: NewKeyframe) -> tuple[np.ndarray, list[np.ndarray]]:
        """The body's pose, which the leading image's flow may have refined; and each image's."""
        leading, *others = keyframe.images
        self._leader = self.cameras[leading.frame.camera]
        poses = [self._leader.add_image(leading, keyframe.world_from_body @ leading.body_from_image)]
        pose = poses[0] @ invert(leading.body_from_image)
        poses += [self.cameras[image.frame.camera].add_image(image, pose @ image.body_from_image) for image in others]
        return pose, poses

    def _optimize(self, keyframe: NewKeyframe, poses: list[np.ndarray], had_depth: bool) -> FinishedKeyframe:
        """New landmarks, the estimator's window, and its poses and its scale back into VOLDOR's."""
        images, scale, back_end = keyframe.images, keyframe.scale, self._back_end
        if back_end.has_lever_arms and keyframe.measured.confidence == 1:
            # Lever arms make the landmarks a sensor of the scale, so weak vision must not look sure even when alone.
            images = [each._replace(confidence=each.confidence / (1 + keyframe.measured.weakness)) for each in images]
        for image, pose in zip(images, poses, strict=True):
            self.cameras[image.frame.camera].add_to_map(image, pose, keyframe.measured)
        back_end.add_offsets(
            [
                Prior.with_sigmas(offset_key(image.frame.number, image.frame.camera), image.offset, image.offset_sigmas)
                for image in images
                if image.frame.delay
            ]
        )
        sensor = next((image.frame.sensor for image in images if image.frame.sensor), None)
        seeks_ground = self._seeks_ground and sensor is None and scale.needs_metres
        optimized = back_end.optimize(
            has_sensor=sensor is not None,
            had_depth=had_depth,
            has_depth=self._has_depth(images),
            measured=keyframe.measured,
            find_ground=partial(self._find_grounds, images) if seeks_ground else None,
        )
        for camera in self.cameras:
            camera.follow_window(back_end.poses_of(camera.extrinsics), optimized.factor)

        others = optimized.scale_sources[:1] if scale.needs_metres or self._keyframes_in_map == 0 else ()
        self._keyframes_in_map += 1
        keyframes = back_end.poses
        if self._archive:
            self._keep_in(self._archive, [image.frame for image in images])
        return FinishedKeyframe(
            images=tuple(camera.finish(keyframes) for camera in self.cameras),
            body_from_views=tuple(back_end.body_from_view(camera.extrinsics) for camera in self.cameras),
            pose=keyframes[images[0].frame.number],
            starts_map=self._keyframes_in_map == 1,
            has_depth=self._has_depth(images),
            tracked_at=keyframe.world_from_body,
            scale_correction=optimized.factor,
            optimized=optimized,
            measured_by=sensor.source if sensor else next(iter(others), None),
            scene_size=self._leader.scene_size,
            revised=dict(list(keyframes.items())[-FREE_KEYFRAMES - 1 :]),
        )

    def _keep_in(self, archive: KeyframeArchive, frames: Sequence[Frame]) -> None:
        cameras = self.archived_cameras
        for frame in frames:
            archive.add_image(cameras[frame.camera], frame.number, frame.tracker_gray, frame.raw)
        body_from_camera = cameras[0].rectifier.view_from_camera
        path = {number: pose @ body_from_camera for number, pose in self._back_end.poses.items()}
        for camera, mapper in zip(cameras, self.cameras, strict=True):
            assert mapper.local_map is not None
            archive.follow(camera, mapper.local_map, path, mapper.scene_size.depth)

    def _has_depth(self, images: Sequence[KeyframeImage]) -> bool:
        return any(self.cameras[image.frame.camera].has_depth for image in images)

    def _find_grounds(self, images: Sequence[KeyframeImage]) -> list[GroundPlane]:
        grounds = []
        for frame in (image.frame for image in images if image.dense is Dense.FOLLOW):
            camera = self.cameras[frame.camera]
            side_before = camera.ground.side
            if camera.has_depth and (ground := camera.find_ground(frame, self._back_end.poses_of(camera.extrinsics))):
                grounds.append(ground)
            if camera.ground.side != side_before:
                self._back_end.forget_ground()
        return grounds


def _with_sensor_if(frame: Frame, fits: bool) -> Frame:
    return frame if fits and frame.has_depth else frame.without_sensor()
