"""Whether the second sensor can be trusted. It is checked when it is first heard, and now and then after that."""

import logging
import statistics
from collections import deque
from dataclasses import replace

import numpy as np

from voldor_ros.pipeline.frame import Extras, Frame
from voldor_ros.pipeline.preprocessing.frame_builder import FrameBuilder
from voldor_ros.sensors.depth import plausibility
from voldor_ros.sensors.depth.lidar import Scan
from voldor_ros.sensors.depth.plausibility import Fault, PairMatches
from voldor_ros.sensors.depth.rgbd import DepthImage
from voldor_ros.sensors.depth.stereo import Stereo

_PERIOD = 30  # Measurements between two checks. A rig that is knocked is noticed within seconds.
_VOTES = 3  # Checks in a row that must speak against a standing verdict. One odd view should not cost the sensor.
_COMPARISONS = 5  # Keyframes, over which the median misfit of the sensor's depth to the flow's is taken.
_BAD_MISFIT = 0.35  # The fraction from which the sensor is not trusted. A rolling shutter in a turn gives a quarter.
_GOOD_MISFIT = 0.15  # The fraction under which it is trusted again.

logger = logging.getLogger(__name__)


class SensorCheck:
    """Checks one rig's second sensor. It corrects what is safe to correct, and warns of each fault once."""

    def __init__(self, frame_builder: FrameBuilder) -> None:
        self._frame_builder = frame_builder
        self._of_calibration = plausibility.check_principal_point(frame_builder.rig.camera)
        if self._of_calibration is None and frame_builder.rectifier.baseline:
            self._of_calibration = plausibility.check_baseline(frame_builder.rectifier.baseline)
        if self._of_calibration:
            logger.warning("%s", self._of_calibration.text)
        self._of_measurements: Fault | None = None
        self._against_vision: Fault | None = None
        self._misfits: deque[float] = deque(maxlen=_COMPARISONS)
        self._is_exchanged = False
        self._is_in_millimetres = False
        self._wait = 0
        """Measurements until the next check."""
        self._votes_needed = 1
        """The first verdict stands at once, so that no map begins on a faulty sensor."""

    @property
    def fault(self) -> Fault | None:
        """Why lengths are not metres, if the rig is to blame."""
        return self._of_calibration or self._of_measurements or self._against_vision

    @property
    def is_calibrated(self) -> bool:
        """Whether its depth is in metres by its own checks. Flow, which a mirror misleads, has no say in that."""
        return not (self._of_calibration or self._of_measurements)

    def compare(self, ratios: np.ndarray) -> None:
        """Take in a keyframe's ratios (N,) of the sensor's depth to the flow's."""
        self._misfits.append(float(np.median(np.abs(ratios - 1.0) / np.maximum(ratios, 1.0))))
        misfit = statistics.median(self._misfits)
        if misfit < _GOOD_MISFIT:
            self._against_vision = None
        elif misfit > _BAD_MISFIT and len(self._misfits) > _COMPARISONS // 2 and not self._against_vision:
            self._against_vision = Fault(
                f"the second sensor's depth differs by {misfit:.0%} from what the images show: check its calibration "
                "and its stamps, and that it is depth and not disparity. Lengths do not count as metres meanwhile",
                keeps_shape=True,
            )
            logger.warning("%s", self._against_vision.text)

    def prepare(self, number: int, stamp: float, image: np.ndarray, extras: Extras, twist: np.ndarray) -> Frame:
        """As `FrameBuilder.prepare`; but the sensor is corrected, or left out if it is of no use."""

        def corrected() -> Frame:
            if self._is_exchanged and extras.right is not None:
                return self._frame_builder.prepare(number, stamp, extras.right, extras._replace(right=image), twist)
            frame = self._frame_builder.prepare(number, stamp, image, extras, twist)
            if self._is_in_millimetres and isinstance(frame.sensor, DepthImage):
                return replace(frame, sensor=frame.sensor.from_millimetres())
            return frame

        frame = corrected()
        if frame.sensor is None:
            return frame
        self._wait -= 1
        if self._wait < 0 and self._check(frame, image, extras):
            frame = corrected()
        return frame.without_sensor() if self._of_measurements else frame

    def _check(self, frame: Frame, image: np.ndarray, extras: Extras) -> bool:
        """Whether the correction has changed."""
        sensor = frame.sensor
        if isinstance(sensor, Stereo):
            assert extras.right is not None
            return self._check_pair(frame, sensor, other_way=(image, extras.right))
        if isinstance(sensor, DepthImage):
            return self._check_depth(sensor)
        assert isinstance(sensor, Scan)
        self._vote(plausibility.check_scan(sensor.raw))
        return False

    def _check_pair(self, frame: Frame, pair: Stereo, other_way: tuple[np.ndarray, np.ndarray]) -> bool:
        """Exchanging the images is safe if they then match along their rows, each through the other's lens."""
        matches = self._matches(frame, pair)
        if not matches.are_enough:
            if self._votes_needed == _VOTES:  # No verdict is awaited, and a bare view lasts.
                self._wait = _PERIOD
            return False
        fault = matches.fault()
        rig = self._frame_builder.rig
        may_exchange = self._votes_needed == 1 and rig.right is not None and rig.right.size == rig.camera.size
        if fault and may_exchange:
            right, left = other_way[::-1] if self._is_exchanged else other_way
            other = self._frame_builder.prepare(frame.number, frame.stamp, left, Extras(right=right), np.zeros(6))
            assert isinstance(other.sensor, Stereo)
            matches = self._matches(other, other.sensor)
            if matches.are_enough and matches.fault() is None:
                self._is_exchanged = not self._is_exchanged
                logger.warning(
                    "left and right are swapped: the pair matches %.1f px on the wrong side. The images are exchanged "
                    "here; exchange the topics or the folders",
                    np.median(matches.disparities),
                )
                self._settle(None)
                return True
        self._vote(fault)
        return False

    def _matches(self, frame: Frame, pair: Stereo) -> PairMatches:
        images = (frame.gray, pair.right, frame.visible.patches)
        return PairMatches.of(*map(self._frame_builder.rectifier.along_rows, images))

    def _check_depth(self, depth: DepthImage) -> bool:
        readings = depth.readings()
        if not len(readings):
            return False
        if not self._is_in_millimetres and plausibility.is_in_millimetres(readings):
            self._is_in_millimetres = True
            text = (
                "the float depth image holds whole numbers round %.0f: it is read as millimetres, but should be metres"
            )
            logger.warning(text, np.median(readings))
            self._settle(None)
            return True
        self._vote(plausibility.check_depth(readings))
        return False

    def _vote(self, fault: Fault | None) -> None:
        """While a check differs from the standing verdict, every measurement is checked."""
        self._votes_needed -= 1
        if (fault is None) == (self._of_measurements is None) or not self._votes_needed:
            self._settle(fault)

    def _settle(self, fault: Fault | None) -> None:
        if fault and not self._of_measurements:
            logger.warning("%s. Until then, that sensor is not used", fault.text)
        self._of_measurements = fault
        self._wait = _PERIOD
        self._votes_needed = _VOTES
