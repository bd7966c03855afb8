"""What the odometry returns. Everything is for the left camera's optical frame: z forward, x right, y down."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.floor import Floor
from voldor_ros.geometry.lie import invert, transform
from voldor_ros.geometry.sampling import thinned
from voldor_ros.runtime.text_enum import TextEnum

RIGID = 0.5  # The rigidness from which a pixel counts as part of the still scene: it is then more likely than not.
_CLOUD_POINTS = 16_000  # At most. At the default working size, every second row and column: a chair's leg is still hit.


class TrackingState(TextEnum):
    """The values of `Estimate.state`."""

    INITIALIZING = "initializing"
    TRACKING = "tracking"
    LOST = "lost"


class CameraState(TextEnum):
    """The values of `Estimate.camera_states`."""

    SEEING = "seeing"
    BLIND = "blind"
    SILENT = "silent"


class ScaleSource(TextEnum):
    """The values of `Estimate.scale_source`."""

    STEREO = "stereo"
    RGBD = "rgbd"
    LIDAR = "lidar"
    CAMERA_HEIGHT = "camera_height"
    WHEELS = "wheels"
    IMU = "imu"
    CAMERAS = "cameras"
    CARRIED = "carried"
    ARBITRARY = "arbitrary"

    @property
    def is_depth_sensor(self) -> bool:
        """Whether it measures each point's depth, and not only the size of the whole."""
        return self in (ScaleSource.STEREO, ScaleSource.RGBD, ScaleSource.LIDAR)


class Maps(NamedTuple):
    """A keyframe's refined result; see `Keyframe`."""

    depth: np.ndarray
    sigma: np.ndarray
    rigidness: np.ndarray


class Refinement(Protocol):
    """The work that gives it."""

    @property
    def is_done(self) -> bool:
        """Whether `maps` returns at once."""

    def maps(self) -> Maps:
        """The first call does the work."""


class Unrefined(NamedTuple):
    """VOLDOR's own maps (H, W). They cost nothing more, so whatever a pose depends on uses these."""

    camera: Camera
    depth: np.ndarray
    rigidness: np.ndarray


@dataclass(frozen=True, eq=False)
class Keyframe:
    """The dense result for one frame: the whole rectified view at working size.

    The first read of `depth`, `sigma` or `rigidness` refines them, which takes some tens of milliseconds.
    """

    number: int
    """Which call of `process` it belongs to, from 0."""
    stamp: float
    pose: np.ndarray
    """(4, 4) of the rectified view, in the frame of `Estimate.pose`."""
    camera: Camera
    """The undistorted intrinsics of the maps below."""
    image: np.ndarray
    """(H, W) gray or (H, W, 3) BGR."""
    flow: np.ndarray
    """(H, W, 2) float32 pixels, back to the keyframe before."""
    unrefined: Unrefined
    """Internal."""
    refinement: Refinement
    """Internal."""
    floor: Floor | None = None
    """Internal."""

    @property
    def depth(self) -> np.ndarray:
        """(H, W) float32 z, NaN where unsure."""
        return self.refinement.maps().depth

    @property
    def sigma(self) -> np.ndarray:
        """(H, W) float32: the depth's standard deviation, without that of the whole map's scale."""
        return self.refinement.maps().sigma

    @property
    def rigidness(self) -> np.ndarray:
        """(H, W) float32: the probability that a pixel belongs to the still scene; one half where nothing tells."""
        return self.refinement.maps().rigidness

    def cloud(self, step: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Every `step`th row's and column's rigid points (N, 3) in the frame of the pose, and their BGR colours."""
        depth = self.depth[::step, ::step]
        kept = np.isfinite(depth) & (self.rigidness[::step, ::step] >= RIGID)
        points = self.camera.rays(self.camera.grid[::step, ::step]) * depth[..., None]
        if self.floor is not None:
            kept &= ~self.floor.are_reflections(points)
        points = points[kept]
        colours = np.atleast_3d(self.image)[::step, ::step][kept]
        return transform(self.pose, points), np.broadcast_to(colours, points.shape)


@dataclass(frozen=True, eq=False)
class CurrentDepth:
    """The depth at one frame, keyframe or not: the whole rectified view."""

    number: int
    """Which call of `process` it belongs to, from 0."""
    stamp: float
    camera: Camera
    """The undistorted intrinsics of the maps below."""
    view_from_camera: np.ndarray
    """(4, 4) the rotation by which a stereo pair was rectified."""
    depth: np.ndarray
    """(H, W) float32 z, NaN where unsure."""
    sigma: np.ndarray
    """(H, W) float32: its standard deviation, with that of the scale."""
    metric: bool
    """Whether it is in metres."""
    is_sure: np.ndarray | bool = True
    """(H, W) where it is sure enough for a robot to stop for, and no reflection under the floor."""

    def points(self) -> np.ndarray:
        """(N, 3) a thinned cloud of the sure points, in the camera's own optical frame."""
        kept = thinned(np.ones(self.depth.shape, bool), _CLOUD_POINTS) & np.isfinite(self.depth) & self.is_sure
        points = self.camera.rays(self.camera.grid[kept]) * self.depth[kept, None]
        return transform(invert(self.view_from_camera), points)


@dataclass(frozen=True, eq=False)
class Estimate:
    """The answer to one frame. Its texts equal the enums' members, but are plain `str`, which any serialiser takes."""

    number: int
    """Which call of `process` this answers, from 0."""
    stamp: float
    pose: np.ndarray
    """(4, 4) world_from_camera. The world is the camera at the first frame. It drifts, but never jumps."""
    twist: np.ndarray
    """(6,) linear, then angular velocity, in the camera's own frame: the last step over its time."""
    covariance: np.ndarray
    """(6, 6) of the step from the last pose to this one: translation first, along the world's axes."""
    twist_covariance: np.ndarray
    """(6, 6)."""
    state: str
    """`initializing` until there is depth, `tracking`, or `lost`, when the pose is held."""
    placed_by: str
    """What counts most in the pose: `tracker`, `voldor`, `lidar`, `imu` or `wheels`; empty when lost."""
    scale_source: str
    """What gives metres now: `stereo`, `rgbd`, `lidar`, `camera_height`, `wheels`, `imu`, or the distances between the
    `cameras`; or `carried`, `arbitrary`."""
    keyframe: Keyframe | None
    """The latest dense result; the same object until there is a new one."""
    revised: dict[int, np.ndarray]
    """If a keyframe was finished in this call: its pose and the adjusted ones of those just before it, by number."""
    registered_pose: np.ndarray
    """The pose with the corrections of `lidar.register`."""
    map_pose: np.ndarray
    """The pose with those of loop closure as well. It may jump."""
    registered_scans: int = 0
    """How many scans have been registered so far."""
    loop: tuple[int, int] | None = None
    """If a loop was closed in this call: the numbers of the two frames that it joins."""
    places: dict[int, np.ndarray] = field(default_factory=dict)
    """Poses in `map` by frame number: of every remembered place after a loop, and otherwise of the newest ones."""
    doubt: str = ""
    """Why the pose may be further off than usual, which its covariance then shows; empty if nothing suggests so."""
    fault: str = ""
    """What is wrong with the calibration or a sensor, with the figure and the fix; empty if nothing is."""
    gravity: np.ndarray | None = None
    """With an IMU: its direction (3,) in the world."""
    time_offset: float | None = None
    """The IMU's stamp minus the camera's for one instant, in seconds, once that has been estimated."""
    rescaled: float = 1.0
    """While metres first come: the factor by which the path before this frame must grow to be in them."""
    localised: bool = False
    """With `map.load`: whether `map_pose` is in that map. It says nothing otherwise."""
    map_covariance: np.ndarray | None = None
    """While it is: (6, 6) of the whole `map_pose`: translation first, along the map's axes."""
    map_scale: float = 1.0
    """The units of `map` in one of `pose`.

    For a monocular camera in a metric map, this turns its lengths into metres.
    """
    place_scales: dict[int, float] = field(default_factory=dict)
    """Internal: the same at each of the `places`."""
    inliers: int = 0
    """How many matched landmarks agree with the pose; none if vision has not tracked the frame, or a map begins at it.
    """
    base_correction: np.ndarray = field(default_factory=lambda: np.eye(4))
    """(4, 4) on the right of `Odometry.camera_from_base`: where the motion has shown the base to lie. It never jumps,
    but for a camera without a transform that proves to look another way than forward."""
    camera_states: tuple[str, ...] = ()
    """With extra cameras, for the first camera and then each of those: `seeing`, `blind` or `silent`."""

    @property
    def depth(self) -> np.ndarray | None:
        """The latest keyframe's depth map."""
        return None if self.keyframe is None else self.keyframe.depth

    @property
    def metric(self) -> bool:
        """Whether lengths are in metres."""
        return self.scale_source != ScaleSource.ARBITRARY
