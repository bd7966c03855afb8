"""A second sensor that appears while the odometry runs. It is tried beside the present mode, and costs no frame."""

import math
from collections.abc import Mapping

import numpy as np

from voldor_ros.config import Config, Mode
from voldor_ros.errors import one_line
from voldor_ros.messages.roles import PARTNERS, Role
from voldor_ros.messages.sensor_frame_builder import SensorFrameBuilder
from voldor_ros.messages.synchroniser import Stamped, Synchroniser
from voldor_ros.pipeline.preprocessing.frame_builder import FrameBuilder

_RETRY = 1.0  # Seconds between two tries of a pair. Each decodes it and builds the rectification.


class SensorTrial:
    """The trial passes once a measurement has paired with an image, and the odometry could have taken the two."""

    def __init__(
        self, config: Config, mode: Mode, topics: Mapping[Role, str], sensor_frames: SensorFrameBuilder
    ) -> None:
        self._config = config
        self._mode = mode
        self._topics = topics
        self._sensor_frames = sensor_frames
        self.synchroniser = Synchroniser(mode, config.max_offset, is_live=True)
        self._tried_at = -math.inf
        self.problem = ""
        """Why it has not passed; empty until an image has had its chance."""

    def usable_partner(self, now: float) -> Stamped | None:
        """The measurement with which it passes, if it does now."""
        for image, partner in self.synchroniser.ready(now):
            if partner is None and now - self._tried_at > 2 * _RETRY:  # Not just an image between two measurements.
                topics = self._topics[Role.IMAGE], self._topics[PARTNERS[self._mode]]
                self.problem = self.synchroniser.why_unpaired(*topics)
            elif partner is not None and now - self._tried_at >= _RETRY:
                self._tried_at = now
                self.problem = self._problem_with(image, partner)
                if not self.problem:
                    return partner
        return None

    def _problem_with(self, image: Stamped, partner: Stamped) -> str:
        self._sensor_frames.partner_frame = partner.item.header.frame_id
        try:
            sensor_frame = self._sensor_frames.make(self._mode, image, partner)
            FrameBuilder(sensor_frame.rig, self._config, mask=None).prepare(
                0, 0.0, sensor_frame.image, sensor_frame.extras, twist=np.zeros(6)
            )
        except Exception as error:  # Whatever it is, it would cost every frame in that mode.
            return one_line(error)
        return ""
