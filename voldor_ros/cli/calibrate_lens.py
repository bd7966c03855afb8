"""The first part of `voldor calibrate`: the lens and the shutter, from a recording's images alone."""

import itertools
import logging
from collections.abc import Iterable, Iterator

import cv2
import numpy as np
from tqdm import tqdm

from voldor_ros.calibration.from_motion.feature_tracks import track_corners
from voldor_ros.calibration.from_motion.lens_search import FoundLens, find_lens
from voldor_ros.errors import FrameError, InputError
from voldor_ros.estimator.calibration.result import Calibration, Parameter
from voldor_ros.geometry.camera import Camera, Rig
from voldor_ros.messages.capture import Capture
from voldor_ros.pipeline import warmup
from voldor_ros.pipeline.preprocessing.frame_builder import checked_image, to_gray
from voldor_ros.pipeline.preprocessing.tone_mapping import ToneMapper

_MAX_PIXELS = 500_000  # Larger images are reduced. Their corners are seldom sharper.
_SIGNIFICANT = 2.0  # Deviations of a readout, under which the shutter is taken to be global.

logger = logging.getLogger(__name__)


class LensFit:
    """Fits a lens. It reads as many captures as it has use for, and each must have a guess at its camera."""

    def __init__(self, captures: Iterable[Capture], mask: np.ndarray | None) -> None:
        self.has_readings = False
        """Whether an IMU or wheels were among them."""
        self._stamps: list[int] = []
        frames = self._frames(captures)
        first = next(frames, None)
        if first is None:
            raise InputError("no frame of the input can be used")
        self._guess, _ = first
        self._small = self._guess.reduced_to(_MAX_PIXELS)
        size = self._small.size
        grays = (gray for camera, gray in itertools.chain([first], frames) if camera == self._guess)
        usable = None if mask is None else cv2.resize(mask.view(np.uint8), size, interpolation=cv2.INTER_NEAREST)
        self._tracked_views = track_corners(
            (cv2.resize(gray, size, interpolation=cv2.INTER_AREA) for gray in grays), usable
        )

    def solve(self) -> tuple[Calibration, str]:
        """The calibration, and its figures in words. If the views cannot tell, the error names the motion needed."""
        logger.info(warmup.NOTICE)
        found = find_lens(self._tracked_views, self._small)
        camera = found.camera.resized(*self._guess.size)
        readout = self._readout(found)
        parameters = {
            "camera.focal_length": Parameter(camera.focal, camera.focal * found.focal_sigma, "px", True, ""),
            "camera.radial": Parameter(camera.distortion[0], found.radial_sigma, "", True, ""),
            "camera.readout": readout,
        }
        is_rolling = abs(readout.value) > _SIGNIFICANT * readout.sigma
        words = (
            f"focal length {camera.focal:.1f} px, give or take {found.focal_sigma:.1%}; radial term "
            f"{camera.distortion[0]:+.3f}, give or take {found.radial_sigma:.3f}; readout {1e3 * readout.value:.0f} "
            f"ms, give or take {1e3 * readout.sigma:.0f} (standard deviations; the corners fit to {found.error:.2f} px)"
        )
        return Calibration(Rig(camera, readout=readout.value * is_rolling), None, parameters), words

    def _readout(self, found: FoundLens) -> Parameter:
        period = float(np.median(np.diff(self._stamps))) / 1e9
        return Parameter(found.readout * period, found.readout_sigma * period, "s", True, "")

    def _frames(self, captures: Iterable[Capture]) -> Iterator[tuple[Camera, np.ndarray]]:
        """Each usable image as gray, with the camera that was guessed for it."""
        tone_mapper = ToneMapper()
        for number, capture in enumerate(tqdm(captures, leave=False, disable=None)):
            self.has_readings |= bool(capture.readings)
            self._stamps.append(capture.stamp)
            try:
                sensor_frame = capture.load()
                camera = sensor_frame.rig.camera
                yield (
                    camera,
                    to_gray(tone_mapper.to_8_bits(checked_image(sensor_frame.image, camera.size, "the image"))),
                )
            except FrameError as error:
                logger.warning("skipping frame %d: %s", number, capture.complaint(error))
