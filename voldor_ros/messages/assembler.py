"""From ROS messages to captures. The node and the bag reader both go through this."""

import itertools
import logging
import math
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from voldor_ros.calibration.camera_info import CameraInfo
from voldor_ros.calibration.checks import Size
from voldor_ros.config import Config, Mode
from voldor_ros.errors import VoldorError
from voldor_ros.messages.capture import Capture
from voldor_ros.messages.decoding.contents import held
from voldor_ros.messages.decoding.images import declared_size
from voldor_ros.messages.decoding.stereo_image import is_stereo_image
from voldor_ros.messages.decoding.video_stream import VideoStream, is_video
from voldor_ros.messages.extra_pairing import ExtraPairing
from voldor_ros.messages.readings.builder import ReadingBuilder
from voldor_ros.messages.readings.reading import Reading
from voldor_ros.messages.roles import INFOS, PARTNERS, Role
from voldor_ros.messages.sensor_frame_builder import SensorFrameBuilder
from voldor_ros.messages.sensor_trial import SensorTrial
from voldor_ros.messages.synchroniser import Stamped, Synchroniser
from voldor_ros.messages.tf.transforms import stamp_of

_MAX_READINGS = 5000  # That wait for a frame: 5 s at 1 kHz. While no frame comes, older ones are of no use.

logger = logging.getLogger(__name__)


class Assembler:
    """Pairs messages into captures. It takes them by their role, in the order of their arrival.

    An image's partner is the second sensor's measurement for it: a right image, a depth image or a scan. `topics` has
    each role's name, for warnings.
    """

    def __init__(self, config: Config, mode: Mode, topics: Mapping[Role, str], is_live: bool) -> None:
        self._config = config
        self._is_live = is_live
        self.topics = dict(topics)
        self.sensor_frames = SensorFrameBuilder(config, self.topics)
        self.transforms = self.sensor_frames.transforms
        self._last_image: Any = None
        self._last_stamps: dict[str, int] = {}
        self._readings: deque[Reading] = deque(maxlen=_MAX_READINGS)
        self._reading_builder = ReadingBuilder(config.base_frame, self.topics, self.transforms)
        self._videos: dict[Role, VideoStream] = defaultdict(VideoStream)
        self._extra_videos: dict[str, VideoStream] = defaultdict(VideoStream)
        self._size: Size | None = None
        self._may_be_stereo = bool(config.calibration)
        """Until the file proves to be of one camera."""
        self.is_stereo_image = False
        """Whether the images have both views of a stereo pair."""
        self.trials: dict[Role, SensorTrial] = {}
        """Of the sensors that have been offered, and are richer than the one in use."""
        self.set_mode(mode)

    @property
    def partner(self) -> Role | None:
        """The input that the images are paired with."""
        return None if self.is_stereo_image and self.mode is Mode.STEREO else PARTNERS.get(self.mode)

    @property
    def deadline(self) -> float:
        """When the oldest waiting image must go on without what it waits for."""
        return min(self.synchroniser.deadline, self.extra_pairing.deadline)

    def set_mode(self, mode: Mode) -> None:
        """Choose the second input. Images that wait for the former one are dropped."""
        self.mode = mode
        self.pairs = 0
        """How many images have found a partner in this mode."""
        self.sensor_frames.partner_frame = ""
        self.trials = {role: trial for role, trial in self.trials.items() if role in self._richer_modes()}
        self.forget_waiting()

    def offer(self, role: Role, is_running: bool) -> None:
        """Switch to a sensor that is richer than the present one: at once, or after a trial if the odometry runs."""
        mode = self._richer_modes().get(role)
        if mode is not None and not is_running:
            self._switch_to(mode)
        elif mode is not None and role not in self.trials:
            self.trials[role] = SensorTrial(self._config, mode, self.topics, self.sensor_frames.duplicate())

    def forget_waiting(self) -> None:
        """Drop the messages that wait for their partners."""
        paired_mode = self.mode if self.partner else Mode.MONO
        self.synchroniser = Synchroniser(paired_mode, self._config.max_offset, is_live=self._is_live)
        self.extra_pairing = ExtraPairing(self.sensor_frames.extra_cameras.names, self._is_live)

    def add(self, role: Role, message: Any, arrival: float, default_stamp: int) -> None:
        """Take in a message. Only video is decoded here. `default_stamp` stands in if a driver leaves all at zero."""
        if role in INFOS:
            self.sensor_frames.rigs.infos[role] = CameraInfo.from_message(message)
        elif role is Role.IMAGE or role is PARTNERS.get(self.mode) or role in self.trials:
            for each in self._videos[role].add(message) if is_video(message) else [message]:
                self._add_measurement(role, Stamped(self._stamp(role, each, default_stamp), each, arrival))

    def add_extra_image(self, name: str, message: Any, arrival: float, default_stamp: int) -> None:
        """The same for an image of the extra camera with this name."""
        for each in self._extra_videos[name].add(message) if is_video(message) else [message]:
            self.extra_pairing.add(name, Stamped(self._stamp(f"extra {name}", each, default_stamp), each, arrival))

    def add_extra_info(self, name: str, message: Any) -> None:
        """And for its camera_info."""
        self.sensor_frames.extra_cameras.infos[name] = CameraInfo.from_message(message)

    def end_videos(self, arrival: float) -> None:
        """Take in the pictures that the video decoders have held back. They begin again at a key frame."""
        for role, video in self._videos.items():
            for each in video.finish():
                self._add_measurement(role, Stamped(stamp_of(each), each, arrival))
        for name, video in self._extra_videos.items():
            for each in video.finish():
                self.extra_pairing.add(name, Stamped(stamp_of(each), each, arrival))

    def add_reading(self, role: Role, message: Any, default_stamp: int) -> list[Reading]:
        """Take in a message of the IMU or the wheels. Returns the readings that it completes."""
        readings = self._reading_builder.readings(role, message, self._stamp(role, message, default_stamp))
        self.sensor_frames.imu_frame = self._reading_builder.imu_frame
        self._readings += readings
        return readings

    def take_readings(self) -> tuple[Reading, ...]:
        """The readings that have come since the last call. Another thread may call this."""
        return tuple(self._readings.popleft() for _ in range(len(self._readings)))

    def ready(self, now: float) -> Iterator[Capture]:
        """The frames that are complete, or have waited long enough."""
        pairs = list(self.synchroniser.ready(now))
        for group in self.extra_pairing.ready(pairs, now, is_first_waiting=self.synchroniser.deadline != math.inf):
            image, partner, extra_images = group
            messages = {name: each.item for name, each in extra_images.items()}
            if image.item is not None:
                self._last_image = image.item
                messages = {self.topics[Role.IMAGE]: image.item}
            if partner is not None:
                self.pairs += 1
                messages[self.topics[PARTNERS[self.mode]]] = partner.item
            load = partial(self.sensor_frames.make_with_extras, self.mode, group, self._last_image)
            yield Capture(image.stamp, load, image.arrival, origin=partial(held, messages))

    def detect_stereo_image(self, size: Size | None) -> None:
        """Find out whether images of this size hold both views. Only a calibration file can tell."""
        if size is None or size == self._size:
            return
        self._size = size
        try:
            rig = self.sensor_frames.rigs.own_rig(size)
        except VoldorError:  # The error is reported when the frame itself is decoded.
            return
        self._may_be_stereo = rig.right is not None
        has_both = is_stereo_image(size, rig)
        if has_both != self.is_stereo_image:
            self.is_stereo_image = has_both
            is_chosen = has_both and self._config.wanted_mode is Mode.AUTO
            self.set_mode(Mode.STEREO if is_chosen else self.mode)

    def _richer_modes(self) -> dict[Role, Mode]:
        """The modes that are richer than the present one, by their second inputs."""
        return {PARTNERS[mode]: mode for mode in itertools.takewhile(lambda mode: mode is not self.mode, PARTNERS)}

    def _switch_to(self, mode: Mode) -> None:
        self.set_mode(mode)
        logger.info("%s is there: running in %s mode", self.topics[PARTNERS[mode]], mode)

    def _add_measurement(self, role: Role, entry: Stamped) -> None:
        if role is self.partner:
            self._add_partner(entry)
        self._continue_trials(role, entry)
        if role is Role.IMAGE:
            if self._may_be_stereo:
                self.detect_stereo_image(declared_size(entry.item))
            self.synchroniser.add_image(entry)
            self.extra_pairing.hear_first_camera(entry)

    def _add_partner(self, entry: Stamped) -> None:
        self.sensor_frames.partner_frame = entry.item.header.frame_id
        self.synchroniser.add_partner(entry)

    def _continue_trials(self, role: Role, entry: Stamped) -> None:
        for tried, trial in self.trials.items():
            if role is Role.IMAGE:
                trial.synchroniser.add_image(entry)
            elif role is tried:
                trial.synchroniser.add_partner(entry)
            if partner := trial.usable_partner(entry.arrival):
                self._switch_to(self._richer_modes()[tried])
                self._add_partner(partner)
                return

    def _stamp(self, source: str, message: Any, default_stamp: int) -> int:
        """One stamp of zero may be a simulation's first. Two in a row are unset."""
        stamp = stamp_of(message)
        is_unset = stamp == 0 and self._last_stamps.get(source) == 0
        self._last_stamps[source] = stamp
        return default_stamp if is_unset else stamp
