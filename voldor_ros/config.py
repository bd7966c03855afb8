"""Every setting, declared once. ROS parameters, YAML files, `--set` and the manual's table all come from here."""

from __future__ import annotations

import difflib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from voldor_ros.errors import SettingError
from voldor_ros.runtime.setting_rule import Rule, Value
from voldor_ros.runtime.text_enum import TextEnum

MAX_EXTRA_CAMERAS = 4


class Mode(TextEnum):
    """The values of `mode`."""

    AUTO = "auto"
    MONO = "mono"
    STEREO = "stereo"
    RGBD = "rgbd"
    LIDAR = "lidar"


class FlowMethod(TextEnum):
    """The values of `flow.backend`."""

    AUTO = "auto"
    RAFT = "raft"
    DIS = "dis"


class FlowEngine(TextEnum):
    """The values of `flow.engine`."""

    AUTO = "auto"
    TORCH = "torch"
    ONNX = "onnx"


class Device(TextEnum):
    """The values of `flow.device`, as torch names them."""

    AUTO = "auto"
    CPU = "cpu"
    CUDA = "cuda"


class RaftSize(TextEnum):
    """The values of `flow.model`."""

    AUTO = "auto"
    SMALL = "small"
    LARGE = "large"


class Precision(TextEnum):
    """The values of `flow.precision`, as torch names them."""

    AUTO = "auto"
    FLOAT32 = "float32"
    BFLOAT16 = "bfloat16"


class Rectified(TextEnum):
    """The values of `image.rectified`."""

    AUTO = "auto"
    YES = "yes"
    NO = "no"


class Axes(TextEnum):
    """The values of `image.axes`."""

    AUTO = "auto"
    OPTICAL = "optical"
    BODY = "body"


class StatedModel(TextEnum):
    """The values of `camera.model`."""

    AUTO = "auto"
    PLUMB_BOB = "plumb_bob"
    EQUIDISTANT = "equidistant"


class InputQos(TextEnum):
    """The values of `input_qos`."""

    AUTO = "auto"
    RELIABLE = "reliable"
    BEST_EFFORT = "best_effort"


def _setting(default: Value, description: str, limits: tuple[float, float] | None = None) -> Any:
    """Declare a number within limits, a truth value or a text."""
    return field(default=default, metadata={"rule": Rule(default, description, limits)})


def _numbers(names: str, description: str) -> Any:
    """Declare a text that is empty, or holds these numbers."""
    return field(default="", metadata={"rule": Rule("", description, numbers=names)})


def _topics(most: int, description: str) -> Any:
    """Declare a text that lists at most so many topics."""
    return field(default="", metadata={"rule": Rule("", description, topics=most)})


def _following(other: str, default: bool, description: str) -> Any:
    """Declare a truth value that is another setting's until it is set."""
    return field(default=None, metadata={"rule": Rule(default, description, follows=other)})


def _choice(choices: type[TextEnum], description: str) -> Any:
    """Declare a setting that is one of a few words. The first is its default."""
    words = tuple(choice.value for choice in choices)
    return field(default=words[0], metadata={"rule": Rule(words[0], description, choices=words)})


class _Group:
    """Checks every assignment, so that a misspelt or impossible setting fails where it is made."""

    _prefix = ""

    def __setattr__(self, name: str, value: Any) -> None:
        declared = self.__dataclass_fields__.get(name)  # type: ignore[attr-defined]
        if declared is None:
            raise _unknown(self._prefix + name)
        if "rule" in declared.metadata:
            value = declared.metadata["rule"].check(self._prefix + name, value)
        elif not isinstance(value, declared.default_factory):
            raise SettingError(f"{name} is a group of settings: set its members, as in config.set('{name}.NAME', ...)")
        super().__setattr__(name, value)


@dataclass(kw_only=True)
class CameraSettings(_Group):
    """What a calibration leaves open, or what stands in for one."""

    _prefix = "camera."
    fov: float = _setting(0.0, "The horizontal field of view in degrees, in place of a calibration.", (0, 250))
    model: str = _choice(StatedModel, "The lens, for a calibration file that names none and for `camera.fov`.")
    baseline_unit: float = _setting(1.0, "Metres in one unit of a calibration file's stereo baseline.", (1e-06, 1000))
    readout: float = _setting(0.0, "Seconds from a rolling shutter's top row to its last; 0 estimates it.", (-0.2, 0.2))


@dataclass(kw_only=True)
class ImageSettings(_Group):
    """How images are read, and the sizes at which they are used."""

    _prefix = "image."
    max_pixels: int = _setting(500_000, "Larger images are reduced to this many pixels.", (20_000, 4_000_000))
    working_pixels: int = _setting(54_000, "About this many pixels have dense flow and depth.", (8_000, 600_000))
    whole_lens: bool = _setting(True, "Track all of a fisheye's image, and not only its middle 110 degrees.")
    mask: str = _setting("", "An image file that is black where the camera sees the robot itself.")
    rectified: str = _choice(Rectified, "Whether image messages are rectified; `auto` if the topic's name says so.")
    axes: str = _choice(Axes, "Those of the images' tf frame: `optical` has z forward, and `body` has x forward.")


@dataclass(kw_only=True)
class FlowSettings(_Group):
    """Dense optical flow."""

    _prefix = "flow."
    backend: str = _choice(FlowMethod, "`auto` is RAFT, or DIS if RAFT cannot be had.")
    engine: str = _choice(FlowEngine, "What runs RAFT; `auto` is torch on CUDA or for bfloat16, and else ONNX Runtime.")
    weights: str = _setting("", "A RAFT checkpoint or export. If empty, `VOLDOR_RAFT_WEIGHTS`, then torchvision's.")
    download: bool = _setting(True, "Whether torchvision's weights may be downloaded, once.")
    device: str = _choice(Device, "Where RAFT runs; `auto` prefers CUDA.")
    model: str = _choice(RaftSize, "Which weights to download; `auto` is large on CUDA.")
    precision: str = _choice(Precision, "On torch, `auto` is bfloat16 if the processor has it.")
    iterations: int = _setting(2, "RAFT's iterations from a guess; half as many with a known pose.", (1, 32))
    guided_scale: float = _setting(0.5, "RAFT's fraction of the working size where the pose is known.", (0.25, 1))


@dataclass(kw_only=True)
class WindowSettings(_Group):
    """VOLDOR's sliding window."""

    _prefix = "window."
    size: int = _setting(4, "Flows in the window.", (4, 8))
    rounds: int = _setting(1, "VOLDOR's iterations; at least two where VOLDOR gives the pose.", (1, 10))
    parallax: float = _setting(0.02, "Parallax, in radians, at which a frame enters the window.", (0.001, 0.3))
    residual_model: str = _setting("", "`a1 a2 b1 b2` from `voldor fit`. If empty, the fit shipped for the back end.")


@dataclass(kw_only=True)
class DepthSettings(_Group):
    """The depth that comes in, and that of the present frame."""

    _prefix = "depth."
    unit: float = _setting(0.0, "Metres for each count of a depth image; 0 is 0.001 in 16 bits, 1 in floats.", (0, 1))
    rate: float = _setting(5.0, "Depth maps that the node publishes in each second of the images' stamps.", (0.1, 100))
    full_size: bool = _setting(False, "Whether depth has the camera's own size, and not the working size.")


@dataclass(kw_only=True)
class TrackerSettings(_Group):
    """The semi-direct tracker."""

    _prefix = "tracker."
    enabled: bool = _setting(True, "False means VOLDOR alone, with dense flow on every frame.")
    points: int = _setting(500, "Cells of the image, each of which may hold one landmark.", (100, 3000))
    parallax: float = _setting(0.06, "Radians of parallax for a keyframe; with a sensor, a third more.", (0.005, 0.3))
    self_calibrate: bool = _setting(True, "Whether bundle adjustment corrects small errors of the calibration.")


@dataclass(kw_only=True)
class LidarSettings(_Group):
    """LiDAR beyond depth for pixels."""

    _prefix = "lidar."
    register: bool = _setting(False, "Whether sweeps are registered to a local map, which corrects the drift.")
    voxel: float = _setting(0.0, "Metres between that map's points; 0 follows the scan's range.", (0, 10))


@dataclass(kw_only=True)
class ImuSettings(_Group):
    """The inertial measurement unit."""

    _prefix = "imu."
    enabled: bool = _setting(True, "Whether an IMU is used, if there is one.")
    calibration: str = _setting("", "Kalibr's or EuRoC's files with its extrinsics and noise, comma-separated.")


@dataclass(kw_only=True)
class WheelSettings(_Group):
    """Wheel odometry."""

    _prefix = "wheels."
    enabled: bool = _setting(True, "Whether wheel odometry is used, if there is any.")


@dataclass(kw_only=True)
class ExtrinsicsSettings(_Group):
    """Where the camera sits on the base, and the IMU beside it."""

    _prefix = "extrinsics."
    refine: bool = _setting(
        True, "Whether the motion corrects the camera's extrinsics to the IMU, base and other cameras."
    )


@dataclass(kw_only=True)
class LoopSettings(_Group):
    """Loop closure and relocalization."""

    _prefix = "loop_closure."
    enabled: bool = _setting(False, "Whether places are recognised, which corrects the drift.")
    max_places: int = _setting(3000, "The run's places, at about 25 kB each. Past it some are culled.", (20, 100_000))


@dataclass(kw_only=True)
class MapSettings(_Group):
    """Maps that outlive a run. Either setting turns loop closure on."""

    _prefix = "map."
    load: str = _setting("", "A saved map, in which the robot finds itself.")
    save: str = _setting("", "The file to which the map is written at the end. With `map.load`, new ground is added.")
    initial_pose: str = _numbers("x y yaw", "`x y yaw` of the base in the loaded map, in metres and radians.")


@dataclass(kw_only=True)
class GridSettings(_Group):
    """The occupancy grid. The laser scan has the same heights, and the same range: 100 cells."""

    _prefix = "grid."
    enabled: bool = _setting(False, "Whether the grid is published or written. It turns loop closure on.")
    resolution: float = _setting(0.05, "Metres along a cell's side. A loaded grid keeps its own.", (0.01, 2))
    min_height: float = _setting(0.08, "Metres above the floor, from which a point is an obstacle.", (0.01, 2))
    max_height: float = _setting(1.5, "Metres above the floor, up to which it is one: the robot's height.", (0.05, 5))


@dataclass(kw_only=True)
class Config(_Group):
    """All settings: `Config(mode="stereo")`, `config.window.size = 6` or `config.set("window.size", 6)`."""

    mode: str = _choice(Mode, "The sensors; `auto` is the richest on offer.")
    camera_height: float = _setting(0.0, "Metres from the camera to flat ground, which gives mono its scale.", (0, 500))
    calibration: str = _setting("", "A calibration file, in place of `camera_info` or the recording's own.")
    extra_images: str = _topics(MAX_EXTRA_CAMERAS, "The image topics of up to four more cameras, rigid with the first.")
    threads: int = _setting(0, "Threads for each of RAFT, the kernels and OpenCV; 0 chooses.", (0, 256))
    map_frame: str = _setting("map", "The frame of the poses that registration or loop closure has corrected.")
    odom_frame: str = _setting("odom", "The frame in which the node gives poses.")
    base_frame: str = _setting("base_link", "The robot's frame, whose pose the node gives.")
    publish_tf: bool = _setting(True, "Whether the node publishes `odom` -> base on tf.")
    publish_map_tf: bool | None = _following(
        "publish_tf", True, "Whether it publishes `map` -> `odom`, above anyone's `odom`. Unless set, as `publish_tf`."
    )
    input_qos: str = _choice(InputQos, "`auto` follows each publisher.")
    max_offset: float = _setting(
        0.0, "Seconds between stamps that still pair. 0 is 0.01 for stereo, 0.025 for depth and 0.06 for LiDAR.", (0, 1)
    )
    planar: bool = _setting(False, "Whether the base's height, roll and pitch are held at zero.")
    global_adjustment: bool = _setting(False, "Whether `voldor run` ends with a bundle adjustment of all keyframes.")
    camera: CameraSettings = field(default_factory=CameraSettings)
    image: ImageSettings = field(default_factory=ImageSettings)
    flow: FlowSettings = field(default_factory=FlowSettings)
    window: WindowSettings = field(default_factory=WindowSettings)
    depth: DepthSettings = field(default_factory=DepthSettings)
    tracker: TrackerSettings = field(default_factory=TrackerSettings)
    lidar: LidarSettings = field(default_factory=LidarSettings)
    imu: ImuSettings = field(default_factory=ImuSettings)
    wheels: WheelSettings = field(default_factory=WheelSettings)
    extrinsics: ExtrinsicsSettings = field(default_factory=ExtrinsicsSettings)
    loop_closure: LoopSettings = field(default_factory=LoopSettings)
    map: MapSettings = field(default_factory=MapSettings)
    grid: GridSettings = field(default_factory=GridSettings)

    @property
    def publishes_map_tf(self) -> bool:
        """Whether the node publishes `map` -> `odom`. Above its own `odom`, that takes a stage that corrects it."""
        is_wanted = self.publish_tf if self.publish_map_tf is None else self.publish_map_tf
        return is_wanted and (self.corrects_drift or not self.publish_tf)

    @property
    def remembers_places(self) -> bool:
        """Whether loop closure runs."""
        return self.loop_closure.enabled or self.grid.enabled or bool(self.map.load or self.map.save)

    @property
    def corrects_drift(self) -> bool:
        """Whether a stage keeps a `map` frame beside `odom`."""
        return self.lidar.register or self.remembers_places

    @property
    def wanted_mode(self) -> Mode:
        """`mode`, but LiDAR in place of `auto` if sweeps are to be registered."""
        if self.mode == Mode.AUTO and self.lidar.register:
            return Mode.LIDAR
        return Mode(self.mode)

    @property
    def world_frame(self) -> str:
        """The frame of the path and the cloud."""
        return self.map_frame if self.corrects_drift or self.publishes_map_tf else self.odom_frame

    def set(self, name: str, value: Any) -> None:
        """Change the setting with this dotted name."""
        if name not in RULES:
            raise _unknown(name)
        group, _, leaf = name.rpartition(".")
        setattr(getattr(self, group) if group else self, leaf, value)

    def update(self, values: Mapping[str, Any]) -> Config:
        """Change many settings, given by dotted names or as nested mappings. Returns this object."""
        for name, value in values.items():
            if isinstance(value, Mapping) and name not in RULES:
                self.update({f"{name}.{key}": inner for key, inner in value.items()})
            else:
                self.set(str(name), value)
        return self

    def as_dict(self) -> dict[str, Value]:
        """Every setting by its dotted name."""
        return {name: getattr(self, rule.follows) if value is None else value for name, value, rule in _walk(self)}

    def changed(self) -> dict[str, Value]:
        """Internal: the settings that make this object of the defaults."""
        return {
            name: value
            for name, value, rule in _walk(self)
            if value is not None and (value != rule.default or rule.follows)
        }


def _walk(group: Any) -> Iterator[tuple[str, Value | None, Rule]]:
    for declared in fields(group):
        value = getattr(group, declared.name)
        if "rule" in declared.metadata:
            yield group._prefix + declared.name, value, declared.metadata["rule"]
        else:
            yield from _walk(value)


def _unknown(name: str) -> SettingError:
    close = difflib.get_close_matches(name, RULES, n=1)
    hint = f"did you mean {close[0]}?" if close else "see docs/settings.md"
    return SettingError(f"unknown setting {name!r}: {hint}")


RULES: dict[str, Rule] = {name: rule for name, _, rule in _walk(Config())}
