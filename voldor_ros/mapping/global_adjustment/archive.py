"""What the global adjustment needs of each keyframe, kept on the disk once it has left the sliding window."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from voldor_ros.estimator.calibration.intrinsics import SelfCalibration
from voldor_ros.estimator.landmarks.local_map import LocalMap
from voldor_ros.geometry import bundle
from voldor_ros.geometry.lie import invert, per_axis, scaled
from voldor_ros.geometry.rectify import Rectifier
from voldor_ros.runtime.spool import Spool
from voldor_ros.tracking.patches import Patches
from voldor_ros.tracking.pose_measurement import FrameMatches

_PHOTO_QUALITY = 98  # Of JPEG. A photograph is encoded once more after it is undistorted.


class ArchivedCamera(NamedTuple):
    """One of the rig's cameras, for as long as it is given one calibration."""

    rectifier: Rectifier
    calibration: SelfCalibration
    rig_index: int


class Tracks(NamedTuple):
    """The M landmarks that one image hosts, and their observations. A `camera` there is an index of the archive's."""

    patches: Patches
    landmarks: bundle.Landmarks
    is_sensed: np.ndarray
    observations: bundle.Observations

    def rescaled(self, factor: float) -> "Tracks":
        """In a world that is `factor` times as large."""
        patches, landmarks, observations = self.patches, self.landmarks, self.observations
        of_depth = np.array([1.0, 1.0, factor])
        return self._replace(
            patches=patches._replace(inverse_depth=patches.inverse_depth / factor, sigma=patches.sigma / factor),
            landmarks=landmarks._replace(prior=landmarks.prior / factor, prior_weight=landmarks.prior_weight * factor),
            observations=observations._replace(
                measured=observations.measured / of_depth, weight=observations.weight * of_depth
            ),
        )


@dataclass
class ArchivedImage:
    """One camera's image of a keyframe, as the sliding window last had it, and in the map units of that time."""

    number: int
    """Of the frame."""
    camera: int
    """An index of the archive's `cameras`."""
    gray_at: int
    """Where the spool has the tracker's view."""
    photo_at: int | None
    """The same for the raw image, as a JPEG."""
    tracks_at: int | None = None
    last_seen: int = -1
    """The number of the newest keyframe, when it was last in the window."""
    camera_from_image: np.ndarray = field(default_factory=lambda: np.eye(4))
    """Its pose beside the first camera, whose path the run gives."""
    twist: np.ndarray = field(default_factory=lambda: np.zeros(6))
    confidence: float = 1.0
    """For these two, see `MapKeyframe`."""
    pixel_noise_scale: float = 1.0
    scene_depth: float = math.nan


class ArchivedFrame(NamedTuple):
    """A frame whose pose the first camera's tracker has given alone."""

    number: int
    camera: int
    matches_at: int
    """Where the spool has its `FrameMatches`. A `host` there is an index of the archive's images."""


class KeyframeArchive:
    """Follows the local maps. Its temporary file lies in `folder`. If that cannot be written, it gives up."""

    def __init__(self, folder: Path, keeps_photos: bool) -> None:
        self.spool = Spool(folder)
        self._keeps_photos = keeps_photos
        self.cameras: list[ArchivedCamera] = []
        self.images: list[ArchivedImage] = []
        self.frames: list[ArchivedFrame] = []
        self.failure: OSError | None = None
        self._in_window: dict[tuple[int, int], int] = {}
        """Indices of images, by their camera and their number."""
        self._tracks: dict[int, Tracks] = {}
        """Of the same images, by their index. They still change."""

    def add_image(self, camera: ArchivedCamera, number: int, tracker_gray: np.ndarray, raw: np.ndarray) -> None:
        """A camera's image has joined its local map. `follow` must come next."""
        if camera not in self.cameras:
            self.cameras.append(camera)
        index = self.cameras.index(camera)
        photo = cv2.imencode(".jpg", raw, (cv2.IMWRITE_JPEG_QUALITY, _PHOTO_QUALITY))[1] if self._keeps_photos else None
        image = ArchivedImage(number, index, self._put(tracker_gray), None if photo is None else self._put(photo))
        self._in_window[index, number] = len(self.images)
        self.images.append(image)

    def add_frame(self, camera: ArchivedCamera, number: int, matches: FrameMatches) -> None:
        """The tracker has matched these landmarks of a camera's present local map."""
        own = self.cameras.index(camera)
        numbers, places = np.unique(matches.host, return_inverse=True)
        hosts = np.array([self._in_window[own, each] for each in numbers.tolist()], np.int32)[places]
        self.frames.append(ArchivedFrame(number, own, self._put(matches._replace(host=hosts))))

    def follow(self, camera: ArchivedCamera, local_map: LocalMap, path: Mapping[int, np.ndarray], depth: float) -> None:
        """Take in a local map after an optimization. `path` has the first camera's poses; `depth` is the scene's."""
        if camera not in self.cameras:
            return
        own = self.cameras.index(camera)
        for left in [key for key in self._in_window if key[0] == own and key[1] not in local_map.numbers]:
            index = self._in_window.pop(left)
            self.images[index].tracks_at = self._put(self._tracks.pop(index))
        indices = np.array([self._in_window[own, number] for number in local_map.numbers], np.int64)
        for host, (index, keyframe) in enumerate(zip(indices.tolist(), local_map.keyframes, strict=True)):
            patches, problem = local_map.hosted_by(host)
            observations = problem.observations._replace(camera=indices[problem.observations.camera])
            first = np.zeros_like(patches.host)
            self._tracks[index] = Tracks(
                patches._replace(host=first), problem.landmarks._replace(host=first), problem.is_sensed, observations
            )
            image = self.images[index]
            image.last_seen, image.twist, image.confidence = max(path), keyframe.twist, keyframe.confidence
            image.camera_from_image = invert(path[image.number]) @ keyframe.world_from_camera
            image.pixel_noise_scale, image.scene_depth = local_map.pixel_noise_scale, depth

    def tracks(self, index: int) -> Tracks:
        """Of one image."""
        start = self.images[index].tracks_at
        return self._tracks[index] if start is None else self.spool.get(start)

    def set_tracks(self, index: int, tracks: Tracks) -> None:
        """Replace them, once the run has ended. Raises an `OSError` if the disk is full."""
        self.images[index].tracks_at = self.spool.put(tracks)

    def rescale(self, index: int, factor: float) -> None:
        """Bring one image into a world that is `factor` times as large, once the run has ended."""
        image = self.images[index]
        image.camera_from_image = scaled(image.camera_from_image, factor)
        image.twist = image.twist * per_axis(factor, 1.0)
        image.scene_depth *= factor
        if factor != 1.0:
            self.set_tracks(index, self.tracks(index).rescaled(factor))

    def _put(self, value: object) -> int:
        if self.failure is None:
            try:
                return self.spool.put(value)
            except OSError as error:
                self.failure = error
                self.spool.close()  # The other results need the room.
        return -1
