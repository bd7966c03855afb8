"""One camera's part of the keyframe branch: its VOLDOR window, its landmarks, and the ground that it sees."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from voldor_ros.config import Config
from voldor_ros.estimate import RIGID, Keyframe
from voldor_ros.estimator.estimator import WindowInput
from voldor_ros.estimator.landmarks.local_map import LocalMap, MapKeyframe
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.geometry.intrinsics import Intrinsics
from voldor_ros.geometry.lie import adjoint, invert, se3_exp, se3_log
from voldor_ros.geometry.sampling import nearest
from voldor_ros.pipeline.frame import Frame
from voldor_ros.pipeline.keyframes.dense import Candidate, DenseStage
from voldor_ros.pipeline.keyframes.reflections import is_on_floor, may_be_reflections
from voldor_ros.pipeline.preprocessing.preprocessor import Preprocessor
from voldor_ros.pipeline.resources import Resources
from voldor_ros.refinement.deferred import Deferred
from voldor_ros.sensors.depth.in_wide_view import PinholePixels
from voldor_ros.sensors.ground.alignment import GrayImage, GroundPlane, ImagePair
from voldor_ros.tracking.corners import cell_size, find_corners
from voldor_ros.tracking.photometric_check import ReferenceImage
from voldor_ros.tracking.pose_measurement import PoseMeasurement
from voldor_ros.tracking.semi_direct import TrackingMap
from voldor_ros.voldor.scale_mismatch import ScaleMismatch, depth_ratios
from voldor_ros.voldor.window import ScaleMemory

# Rigidness under which a landmark in the map is doubted. Far under `RIGID`: an old landmark has proved itself.
_MOVING = 0.1
_MIRRORED = 0.7  # Of a sensor's inverse depth. What the flow sees further off is a reflection, or lies behind an edge.
_HEIGHTS_PER_DEPTH = 8.0  # A guess at the scene's depth, for the frames before the ground is first seen.
_RESCALED = 0.02  # The fraction by which the map may be rescaled, before an earlier keyframe's depth is made anew.


class SceneSize(NamedTuple):
    """What one map hands to the next, so that a monocular camera keeps its scale roughly."""

    depth: float
    """The typical one."""
    memory: ScaleMemory = ScaleMemory()

    @classmethod
    def guessed(cls, camera_height: float) -> "SceneSize":
        """Before any map."""
        return cls(_HEIGHTS_PER_DEPTH * camera_height if camera_height else 1.0)


class Dense(Enum):
    """What a camera's VOLDOR window does with its image of a keyframe."""

    START = auto()
    """It begins anew there."""
    FOLLOW = auto()
    """It slides on, which takes a flow."""
    SKIP = auto()
    """Nothing. The image's new landmarks start without its depth and its rigidness."""


class KeyframeImage(NamedTuple):
    """One camera's image of a keyframe."""

    frame: Frame
    dense: Dense
    is_tracked: bool
    """Whether it has a part in the keyframe's pose."""
    confidence: float
    """The factor on its information, beside that of the camera which sees best."""
    body_from_view: np.ndarray
    offset: np.ndarray
    """(6,) the camera's motion over the frame's delay."""
    offset_sigmas: np.ndarray
    candidate: Candidate | None = None
    """What `KeyframeBranch.estimate_pose` made of it, if that found its pose."""

    @property
    def body_from_image(self) -> np.ndarray:
        """(4, 4) in map units."""
        return self.body_from_view @ se3_exp(self.offset)


class FinishedImage(NamedTuple):
    """What one camera has after a keyframe, whether or not it had a part in it. Poses are in the map's world."""

    keyframe: Keyframe
    """Its newest dense result."""
    refinement: Deferred
    tracking_map: TrackingMap | None
    reference: ReferenceImage
    rigid_fraction: float
    """The mean rigidness of what is visible."""
    has_depth: bool
    scene_depth: float
    checked_pose: PoseMeasurement | None = None
    """If its image got a flow check on the keyframe branch: the pose that came of it."""


class CameraMapper:
    """Maps one camera's images. One thread at a time may call it."""

    def __init__(self, preprocessor: Preprocessor, resources: Resources, config: Config, scene_size: SceneSize) -> None:
        self._rectifier = rectifier = preprocessor.frame_builder.rectifier
        self.extrinsics = preprocessor.extrinsics
        self.dense = DenseStage(preprocessor.frame_builder, resources, config)
        self._window = self.dense.window
        self._window.typical_inverse_depth = 1.0 / scene_size.depth
        self._window.memory = scene_size.memory
        self.cell = cell_size(preprocessor.frame_builder.visible.for_tracker.shape, config.tracker.points)
        self.local_map: LocalMap | None = None
        if config.tracker.enabled:
            self.local_map = LocalMap(
                rectifier.tracker_view, rectifier.view, self.cell, preprocessor.calibration, self.extrinsics
            )
        self.ground = preprocessor.ground
        self._camera_height = config.camera_height
        self._scale_mismatch = ScaleMismatch()
        self._anchor_frame: Frame | None = None
        self._confidences: deque[float] = deque([1.0], maxlen=2)
        """Of its images at the last keyframes."""
        self._result: tuple[Keyframe, Deferred, float] | None = None
        """Of the anchor, with the window's scale correction at that time."""

    @property
    def scene_size(self) -> SceneSize:
        """As its own depth has it."""
        return SceneSize(1.0 / self._window.typical_inverse_depth, self._window.memory)

    @property
    def has_depth(self) -> bool:
        """The landmarks carry the scale over a keyframe whose flow has failed."""
        return self._window.depth.is_usable() or (self.local_map is not None and self.local_map.has_depth())

    def add_image(self, image: KeyframeImage, world_from_image: np.ndarray) -> np.ndarray:
        """Let it into the VOLDOR window, if it is meant for that. Returns its pose, which the flow may have refined."""
        if image.dense is Dense.SKIP:
            return world_from_image
        self._anchor_frame, self._result = image.frame, None
        if image.dense is Dense.START:
            self._scale_mismatch = ScaleMismatch()
            return self.dense.start(image.frame, world_from_image).world_from_camera
        if image.candidate:
            image.candidate.view.world_from_camera = world_from_image
        return self.dense.enter(image.candidate or self.dense.follow(image.frame, world_from_image)).world_from_camera

    def add_to_map(self, image: KeyframeImage, world_from_image: np.ndarray, measured: WindowInput) -> None:
        """Seek the landmarks in it, and start new ones."""
        local_map, frame = self.local_map, image.frame
        self._confidences.append(image.confidence)
        if local_map is None:
            return
        view_from_body = invert(image.body_from_view)
        if measured.earlier_rate:
            number, rate = measured.earlier_rate
            local_map.revise_rate(number, view_from_body[:3, :3] @ rate)
        keyframe = MapKeyframe(
            frame.number,
            frame.pyramid,
            world_from_image,
            confidence=measured.confidence * image.confidence,
            twist=adjoint(view_from_body) @ measured.twist,
            has_offset=bool(frame.delay),
        )
        taken = local_map.add_keyframe(keyframe, frame.sensor, self._window.typical_inverse_depth)
        if image.dense is not Dense.SKIP:
            local_map.distrust_near(self._window.rigidness < _MOVING, self._window.camera)
        self._add_landmarks(local_map, image, taken)

    def follow_window(self, poses: Mapping[int, np.ndarray], factor: float) -> None:
        """Take over its images' poses from the estimator's window, which has been rescaled by a factor."""
        if factor != 1.0 and self._window.views:
            self._window.rescale(factor, self._window.anchor.world_from_camera[:3, 3].copy())
        self._window.move(poses)

    def find_ground(self, frame: Frame, poses: Mapping[int, np.ndarray]) -> GroundPlane | None:
        """Its plane, from the window's two newest images at these poses, as if this camera were at `camera_height`."""
        window = self._window
        if len(window.views) < 2:
            return None
        window.move(poses)
        new, old = window.views[:2]
        old_from_new = invert(old.world_from_camera) @ new.world_from_camera
        rectifier = self._rectifier
        intrinsics = self.local_map.calibration.intrinsics if self.local_map else Intrinsics()
        pair = ImagePair(
            GrayImage(new.gray, new.small.gray),
            GrayImage(old.gray, old.small.gray),
            old_from_new,
            view=rectifier.view,
            working=window.camera,
            usable=new.visible.working,
            intrinsics=intrinsics.in_pinhole_view(rectifier.tracker_view, rectifier.view),
        )
        ground = self.ground.find(
            pair, window.reliable_depth, rotation_vector=se3_log(old_from_new)[3:], given_down=frame.down
        )
        if ground is None:
            return None
        down = ground.plane / np.linalg.norm(ground.plane) if frame.down is None else frame.down
        heights = 1.0 + down @ invert(self.extrinsics.given)[:3, 3] / self._camera_height
        sigma = ground.sigma / math.sqrt(min(self._confidences))  # The alignment takes the images' rotation as given.
        return ground._replace(plane=ground.plane * heights, sigma=sigma) if heights > 0 else None

    def depth_ratios(self) -> np.ndarray | None:
        """The depth of the window's last view over that of its newest flow, if the two can be compared."""
        if len(self._window.views) < 2:
            return None
        view, before = self._window.views[:2]
        old_from_new = invert(before.world_from_camera) @ view.world_from_camera
        return depth_ratios(view, before, old_from_new, self._window.camera)

    def scale_correction(self, ratios: np.ndarray) -> float | None:
        """See `ScaleMismatch`."""
        return self._scale_mismatch.scale_correction(ratios)

    def finish(self, keyframes: Mapping[int, np.ndarray]) -> FinishedImage | None:
        """None if it has no part in any of these keyframes, which are all that the estimator's window holds."""
        window, local_map, frame = self._window, self.local_map, self._anchor_frame
        if frame is None or not (frame.number in keyframes or (local_map and local_map.keyframes)):
            return None
        if self._result is None or abs(math.log(window.scale_correction / self._result[2])) > _RESCALED:
            refinement = self.dense.refinement()
            self._result = (self.dense.keyframe(frame, refinement), refinement, window.scale_correction)
        keyframe, refinement, _ = self._result
        has_depth = self.has_depth
        visible = frame.visible.working
        return FinishedImage(
            keyframe=replace(keyframe, pose=window.anchor.world_from_camera),
            refinement=refinement,
            tracking_map=local_map.snapshot(has_depth) if local_map and local_map.keyframes else None,
            reference=self.dense.reference(),
            rigid_fraction=float(window.rigidness[visible].sum() / max(1, np.count_nonzero(visible))),
            has_depth=has_depth,
            scene_depth=self.scene_size.depth,
        )

    def _add_landmarks(self, local_map: LocalMap, image: KeyframeImage, taken: np.ndarray) -> None:
        """Where the window is rigid. Without it, as beyond a fisheye's pinhole view, their depth filters judge them."""
        frame, has_dense = image.frame, image.dense is not Dense.SKIP
        corners = find_corners(frame.tracker_gray, frame.visible.for_tracker, self.cell, taken)
        seen = PinholePixels(self._rectifier.tracker_view, self._rectifier.view, corners)
        sensed = frame.sensor.at(seen.pixels) if frame.sensor else DepthMap.unknown(len(seen.pixels))
        dense, slopes, is_sound = (self._by_flow if has_dense else self._without_flow)(frame, seen.pixels, sensed)
        is_wanted = ~seen.is_inside
        is_wanted[seen.is_inside] = is_sound
        dense, sensed = (seen.depth(each).rows(is_wanted) for each in (dense, sensed))
        local_map.add_landmarks(corners[is_wanted], dense, seen.slopes(slopes)[is_wanted], sensed, image.confidence)

    def _by_flow(self, frame: Frame, pixels: np.ndarray, sensed: DepthMap) -> tuple[DepthMap, np.ndarray, np.ndarray]:
        """For pixels (N, 2) of the pinhole view: their depth, its slopes (N, 2), and which may become landmarks."""
        window, camera = self._window, self._rectifier.view
        working_pixels = camera.pixels_in(window.camera, pixels)
        is_sound = (nearest(window.rigidness, working_pixels) >= RIGID) | window.may_be_new(working_pixels)
        dense = window.depth.at(working_pixels)
        is_sound &= ~(dense.inverse_depth < _MIRRORED * sensed.inverse_depth)
        if frame.floor is not None and frame.down is not None and frame.sensor is not None:
            is_sound &= ~may_be_reflections(window, frame.floor, working_pixels, sensed)
        return dense, window.depth.slopes(working_pixels) * (window.camera.width / camera.width), is_sound

    def _without_flow(
        self, frame: Frame, pixels: np.ndarray, sensed: DepthMap
    ) -> tuple[DepthMap, np.ndarray, np.ndarray]:
        """The same. What a sensor finds on the floor is left out, for only a flow could tell it from a reflection."""
        camera, working = self._rectifier.view, self._window.camera
        slopes, is_sound = np.zeros((len(pixels), 2)), np.ones(len(pixels), bool)
        if frame.sensor is not None:
            slopes = frame.sensor.dense.slopes(camera.pixels_in(working, pixels)) * (working.width / camera.width)
        if frame.sensor is not None and frame.floor is not None:
            is_sound = ~is_on_floor(frame.floor, camera, pixels, sensed)
        return DepthMap.unknown(len(pixels)), slopes, is_sound
