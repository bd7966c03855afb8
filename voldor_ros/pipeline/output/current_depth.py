"""The depth of the present frame: what a sensor measures in it, and elsewhere the last keyframe's, carried on."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from voldor_ros.config import GridSettings
from voldor_ros.estimate import CurrentDepth, ScaleSource
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.geometry.floor import Floor
from voldor_ros.geometry.lie import invert
from voldor_ros.geometry.rectify import Rectifier
from voldor_ros.geometry.sampling import picked
from voldor_ros.mapping.frame_input import DepthInput
from voldor_ros.mapping.grid.observation import GradedDepth, Observation, observe
from voldor_ros.pipeline.frame import Frame
from voldor_ros.pipeline.preprocessing.frame_builder import to_gray
from voldor_ros.refinement.confidence import calibrated_sensor
from voldor_ros.refinement.deferred import Deferred
from voldor_ros.refinement.evidence import OlderImage
from voldor_ros.refinement.fusion import filled
from voldor_ros.refinement.obstacles import is_sure_by_motion, is_sure_by_stereo
from voldor_ros.refinement.propagation import carried
from voldor_ros.refinement.refine import published
from voldor_ros.refinement.upsampling import enlarged
from voldor_ros.runtime.once import once

_ABOVE_FLOOR = 0.15  # Of the camera's height. A point under it may be the floor itself.


class LastKeyframe(NamedTuple):
    """The last keyframe's depth, and the present frame's pose in that keyframe."""

    refinement: Deferred
    keyframe_from_present: np.ndarray
    number: int


@dataclass(frozen=True, eq=False)
class PendingDepth:
    """All that the depth is made from. Nothing in it changes later, so another thread may do the work."""

    frame: Frame
    rectifier: Rectifier
    keyframe: LastKeyframe | None
    """None if there is none at the sensor's scale, or the frame has no pose."""
    metric: bool
    scale_sigma: float
    is_keyframe: bool
    """Whether the frame has been chosen as the next one."""
    awaits_sensor: bool
    """Whether a slower sensor has measured a frame lately, but not this one."""
    floor: Floor | None
    pose: np.ndarray
    """The camera's, by the odometry."""

    def depth(self, full_size: bool) -> CurrentDepth:
        """At working size, or at the camera's own."""
        frame = self.frame
        camera = self.rectifier.working
        depth = self._carried
        is_sure = self._is_sure_by_motion
        if frame.sensor is not None:
            depth = filled(calibrated_sensor(frame.sensor.dense), depth)
            is_sure = is_sure | frame.sensor.dense.known()
        depth = depth.only(frame.visible.working)
        is_sure = is_sure & ~self._are_reflections(depth)
        if full_size:
            camera = self.rectifier.full_size.view
            depth = enlarged(depth, self.rectifier.full_size.rectify(to_gray(frame.raw)))
        z, sigma = published(depth, self.scale_sigma)
        return CurrentDepth(
            number=frame.number,
            stamp=frame.stamp,
            camera=camera,
            view_from_camera=self.rectifier.view_from_camera,
            depth=z,
            sigma=sigma,
            metric=self.metric,
            is_sure=picked(is_sure, camera.size),
        )

    def observation(self, settings: GridSettings, scale: float = 1.0) -> Observation:
        """From above. It needs the floor, and the metres in one unit of the depth."""
        assert self.floor is not None
        frame = self.frame
        depth = self._carried.only(np.isfinite(published(self._carried).depth))
        is_sure = self._is_sure_by_motion
        is_ranged = np.zeros_like(is_sure)
        if frame.sensor is not None:
            is_sensed = frame.sensor.dense.known()
            depth = filled(frame.sensor.dense, depth)
            if frame.sensor.source is ScaleSource.STEREO:
                is_sure = np.where(is_sensed, is_sure_by_stereo(frame.small), is_sure)
            else:
                is_sure, is_ranged = is_sure | is_sensed, is_sensed
        depth = depth.only(is_ranged | ~self._are_reflections(depth))  # What a range sensor sees there may be stairs.
        graded = GradedDepth(self.rectifier.working, depth.scaled(scale), is_sure, is_ranged, frame.visible.working)
        return observe(graded, self.floor.scaled(scale), self.rectifier.view_from_camera, settings)

    def for_map(self) -> DepthInput | None:
        """For the grid. A sensor's depth goes alone, which spares the keyframe's refinement."""
        if self.floor is None or self.awaits_sensor:
            return None
        if self.frame.sensor is not None and self.metric:
            return DepthInput(replace(self, keyframe=None).observation, True, is_sensed=True, source=self.frame.number)
        return self.keyframe and DepthInput(self.observation, self.metric, is_sensed=False, source=self.keyframe.number)

    def for_map_beside(self, first_pose: np.ndarray) -> DepthInput | None:
        """The same of an extra camera, while the first has this pose."""
        depth = self.for_map()
        return depth and depth._replace(camera=self.frame.camera, first_from_own=invert(first_pose) @ self.pose)

    @once
    def _carried(self) -> DepthMap:
        if self.keyframe is None:
            return DepthMap.unknown(self.frame.small.shape)
        refinement, keyframe_from_present, _ = self.keyframe
        older = OlderImage(refinement.gray, keyframe_from_present)
        return carried(self.rectifier.working, refinement.depth(), older, self.frame.small)

    @once
    def _is_sure_by_motion(self) -> np.ndarray:
        camera, depth = self.rectifier.working, self._carried
        is_low = np.zeros(depth.sigma.shape, bool)
        if self.floor is not None:
            heights = self.floor.heights(depth.points(camera))
            is_low = (heights > _ABOVE_FLOOR * self.floor.camera_height) & (heights < self.floor.camera_height)
        return is_sure_by_motion(depth, self.frame.small, is_low)

    def _are_reflections(self, depth: DepthMap) -> np.ndarray:
        if self.floor is None:
            return np.zeros(depth.sigma.shape, bool)
        return self.floor.are_reflections(depth.points(self.rectifier.working))
