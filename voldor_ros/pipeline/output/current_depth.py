"""The depth of the present frame: what a sensor measures in it, and elsewhere the last keyframe's, carried on."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from voldor_ros.estimate import CurrentDepth
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.geometry.rectify import Rectifier
from voldor_ros.pipeline.frame import Frame
from voldor_ros.pipeline.preprocessing.frame_builder import to_gray
from voldor_ros.refinement.confidence import calibrated_sensor
from voldor_ros.refinement.deferred import Deferred
from voldor_ros.refinement.evidence import OlderImage
from voldor_ros.refinement.fusion import filled
from voldor_ros.refinement.propagation import carried
from voldor_ros.refinement.refine import published
from voldor_ros.refinement.upsampling import enlarged


class LastKeyframe(NamedTuple):
    """The last keyframe's depth, and the present frame's pose in that keyframe."""

    refinement: Deferred
    keyframe_from_present: np.ndarray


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

    def depth(self, full_size: bool) -> CurrentDepth:
        """At working size, or at the camera's own."""
        frame = self.frame
        camera = self.rectifier.working
        depth = DepthMap.unknown(frame.small.shape)
        if self.keyframe is not None:
            refinement, keyframe_from_present = self.keyframe
            depth = carried(camera, refinement.depth(), OlderImage(refinement.gray, keyframe_from_present), frame.small)
        if frame.sensor is not None:
            depth = filled(calibrated_sensor(frame.sensor.dense), depth)
        depth = depth.only(frame.visible.working)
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
        )
