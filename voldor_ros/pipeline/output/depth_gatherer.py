"""Gathers what each frame's depth is made from: its sensor, the last keyframe, the scale and the floor."""

from collections.abc import Sequence
from dataclasses import replace

from voldor_ros.config import Config
from voldor_ros.estimate import Estimate, ScaleSource
from voldor_ros.estimator.inputs.inputs import Inputs
from voldor_ros.geometry.floor import Floor
from voldor_ros.geometry.lie import invert
from voldor_ros.pipeline.frame import Frame
from voldor_ros.pipeline.output.current_depth import PendingDepth
from voldor_ros.pipeline.per_frame.branch import FrameBranch
from voldor_ros.pipeline.preprocessing.preprocessor import Preprocessor
from voldor_ros.pipeline.source_of_scale import SourceOfScale
from voldor_ros.sensors.ground.floor_tracker import FloorTracker, Mounting

_STALE = 0.35  # Seconds for which an extra camera's last image stands in for one of the present frame.
_ROUGH_METRES = 0.25  # The fraction by which the scale may be off, for a depth without a sensor to count as metres.


class DepthGatherer:
    """Call `gather` once for each frame. The depth itself is computed only when someone reads it."""

    def __init__(self, config: Config, inputs: Inputs, scale: SourceOfScale, frame_branch: FrameBranch) -> None:
        self._config = config
        self._inputs = inputs
        self._scale = scale
        self._frame_branch = frame_branch
        self._floor_tracker = FloorTracker()
        self.extra_depths: dict[int, PendingDepth] = {}
        """Of each extra camera's latest image, by its index."""

    def forget_world(self) -> None:
        """The odometry has lost track of some motion, or its frame has moved."""
        self._floor_tracker.forget_world()
        self.extra_depths = {}

    def expect_floor(self, preprocessor: Preprocessor) -> None:
        """Until a frame has shown more, it is the base's plane: the first keyframe must leave out reflections too."""
        plane = invert(self._inputs.body_from_base)[2]
        if preprocessor.floor is None and self._inputs.base.is_given and plane[3] > 0:
            preprocessor.floor = Floor(plane, is_driven_on=False)

    def drop_drifted_floor(self, frame: Frame, preprocessor: Preprocessor) -> None:
        """If the frame's sensor is about to begin a new map. The floor has drifted with the old one's scale."""
        if not self._scale.of_map.fits_sensor and frame.has_depth:
            self._floor_tracker.forget_world()
            preprocessor.floor = None
            self.expect_floor(preprocessor)

    def gather(self, frame: Frame, estimate: Estimate, preprocessor: Preprocessor) -> PendingDepth | None:
        """None if nothing gives a depth. The preprocessor is told of the floor, for the next frame."""
        has_sensor = frame.sensor is not None
        is_measured = has_sensor and preprocessor.sensor_check.is_calibrated
        is_metric = is_measured or (estimate.metric and self._scale.sigma < _ROUGH_METRES)
        preprocessor.floor = self._follow_floor(frame, estimate, preprocessor, is_metric)

        is_other_scale = has_sensor and not self._scale.of_map.fits_sensor
        keyframe = self._frame_branch.last_keyframe(frame) if estimate.placed_by and not is_other_scale else None
        if keyframe is None and not has_sensor:
            return None
        return PendingDepth(
            frame=frame,
            rectifier=preprocessor.frame_builder.rectifier,
            keyframe=keyframe,
            metric=is_metric,
            scale_sigma=0.0 if is_measured else self._scale.sigma,
            is_keyframe=self._frame_branch.cameras[frame.camera].last_dense == frame.number,
            awaits_sensor=not has_sensor and self._scale.has_heard_sensor(frame.stamp),
            floor=preprocessor.floor,
            pose=estimate.pose,
        )

    def gather_extras(self, frames: Sequence[Frame], estimate: Estimate, preprocessors: Sequence[Preprocessor]) -> None:
        """After `gather`: the same for the extra cameras that have these frames. They see the first camera's floor."""
        depths = {
            index: each for index, each in self.extra_depths.items() if abs(estimate.stamp - each.frame.stamp) < _STALE
        }
        first = preprocessors[0]
        odom_from_body = estimate.pose @ invert(first.frame_builder.rectifier.view_from_camera)
        for frame in frames:
            depths.pop(frame.camera, None)
            keyframe = self._frame_branch.last_keyframe(frame) if estimate.placed_by else None
            if keyframe is None:
                continue
            camera = self._frame_branch.cameras[frame.camera]
            rectifier = preprocessors[frame.camera].frame_builder.rectifier
            depths[frame.camera] = PendingDepth(
                frame=frame,
                rectifier=rectifier,
                keyframe=keyframe,
                metric=estimate.metric and self._scale.sigma < _ROUGH_METRES,
                scale_sigma=self._scale.sigma,
                is_keyframe=camera.last_dense == frame.number,
                awaits_sensor=False,
                floor=first.floor and first.floor.seen_from(camera.body_from_view),
                pose=odom_from_body @ camera.body_from_frame(frame) @ rectifier.view_from_camera,
            )
        self.extra_depths = depths

    def _follow_floor(
        self, frame: Frame, estimate: Estimate, preprocessor: Preprocessor, is_metric: bool
    ) -> Floor | None:
        """The floor at this frame. A keyframe that has just been finished refines it."""
        view_from_camera = preprocessor.frame_builder.rectifier.view_from_camera
        odom_from_view = estimate.pose @ invert(view_from_camera)
        config, base = self._config, self._inputs.base
        mounting = Mounting(
            view_from_base=view_from_camera @ base.given @ estimate.base_correction if base.is_given else None,
            down=preprocessor.ground.direction(preprocessor.down),
            camera_height=config.camera_height,
            is_ground_robot=config.planar or config.camera_height > 0 or self._inputs.upright.has_wheels,
        )
        self._floor_tracker.rescale(estimate.rescaled, odom_from_view)
        if (keyframe := estimate.keyframe) is not None and keyframe.number == max(estimate.revised, default=None):
            source = self._scale.of_map.source
            if frame.sensor and source is ScaleSource.RGBD and not mounting.is_ground_robot:
                # The lowest plane is sought, and in the keyframe's depth the flow may have followed a reflection.
                sensed = keyframe.unrefined._replace(depth=frame.sensor.dense.depth())
                keyframe = replace(keyframe, pose=odom_from_view, unrefined=sensed)
            self._floor_tracker.add(keyframe, mounting, is_metric, source.is_depth_sensor)
        return self._floor_tracker.floor(odom_from_view, mounting, is_metric)
