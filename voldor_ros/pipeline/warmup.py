"""Compiles the kernels that the settings can call for, or loads them from the cache, before a frame has to wait."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cv2
import numpy as np

from voldor_ros.config import Config, FlowMethod, GridSettings, Mode
from voldor_ros.geometry.camera import Camera, Rig
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.geometry.floor import Floor
from voldor_ros.geometry.lie import invert, rigid
from voldor_ros.geometry.rectify import Visible
from voldor_ros.geometry.remap import Remap
from voldor_ros.mapping.grid.observation import GradedDepth, observe
from voldor_ros.mapping.grid.scan_matching import ScanMatcher
from voldor_ros.mapping.grid.submap import rasterized
from voldor_ros.pipeline import source_of_scale
from voldor_ros.refinement.deferred import Deferred
from voldor_ros.refinement.evidence import Evidence, OlderImage
from voldor_ros.runtime.compilation import shared_compilation
from voldor_ros.runtime.muting import muted
from voldor_ros.sensors.depth.rgbd import aligned_depth

NOTICE = "preparing the kernels; the first start compiles them, which takes about half a minute"
_CAMERA = Camera(160, 128, fx=100.0, fy=100.0, cx=80.0, cy=64.0)
_STEP = 0.1  # Metres sideways from frame to frame, and the baseline: each image is the right one of the last.
_PERIOD = 0.1  # Seconds.
_FRAMES = 5  # Enough for a start, a keyframe and a tracked frame.
_DISPARITIES = np.repeat([2, 4], _CAMERA.height // 2)[:, None]  # Pixels, by row: two walls.
_DEPTH = np.tile(_CAMERA.fx * _STEP / _DISPARITIES, _CAMERA.width)


def warm_up(make_odometry: Callable[[Rig, Config], Any], config: Config) -> None:
    """Run a few tiny frames along each path. `make_odometry` is `Odometry`, which this package may not import."""
    first, *others = _paths(config)
    run_the_rest = partial(_run_the_rest, make_odometry, others, config)
    with shared_compilation(run_the_rest):
        odometry = _run(make_odometry, first)
        run_the_rest()
        odometry.current_depth()


def _run_the_rest(make_odometry: Callable[[Rig, Config], Any], paths: list[Config], config: Config) -> None:
    """What the first path does not need comes first, so that two processes seldom compile one kernel."""
    _refine_a_depth()
    for path in paths:
        _run(make_odometry, path).current_depth()
    Remap(_CAMERA.grid, _CAMERA.size)(np.zeros(_DEPTH.shape, np.uint8))
    if config.wanted_mode in (Mode.AUTO, Mode.RGBD):
        aligned_depth(_DEPTH.astype(np.float32), _CAMERA, _CAMERA, np.eye(4))
    if config.remembers_places:
        _match_a_scan(_DEPTH.astype(np.float32))


def _run(make_odometry: Callable[[Rig, Config], Any], path: Config) -> Any:
    images = _images()
    points = (_CAMERA.rays(_CAMERA.grid) * _DEPTH[..., None])[::2, ::2].reshape(-1, 3)
    rig = Rig(_CAMERA, _CAMERA, right_from_left=rigid(np.eye(3), (-_STEP, 0.0, 0.0)), camera_from_lidar=np.eye(4))
    with muted(source_of_scale.logger):  # What it says of these frames is not true of the user's.
        odometry = make_odometry(rig, path)
        for index in range(_FRAMES):
            odometry.process(images[index], _PERIOD * index, right=images[index + 1], points=points)
    return odometry


def _images() -> list[np.ndarray]:
    noise = np.random.default_rng(0).integers(0, 256, (_CAMERA.height // 4, _CAMERA.width // 2), np.uint8)
    texture = cv2.resize(noise, None, fx=4, fy=4, interpolation=cv2.INTER_CUBIC)
    columns = np.arange(_CAMERA.width)
    return [np.take_along_axis(texture, columns + index * _DISPARITIES, axis=1) for index in range(_FRAMES + 1)]


def _refine_a_depth() -> None:
    older, gray, *_ = _images()
    everywhere = np.ones(_DEPTH.shape, bool)
    inverse_depth = 1 / _DEPTH.astype(np.float32)
    evidence = Evidence(
        camera=_CAMERA,
        gray=gray,
        older=[OlderImage(older, rigid(np.eye(3), (_STEP, 0.0, 0.0)))],
        start=DepthMap(inverse_depth, inverse_depth / 100),
        is_reliable=everywhere,
        rigidness=np.ones_like(inverse_depth),
        flow=np.zeros_like(_CAMERA.grid),
        sensed=None,
        visible=Visible(everywhere, everywhere, ~everywhere),
    )
    Deferred(evidence, []).maps()


def _match_a_scan(depth: np.ndarray) -> None:
    """In a grid of the scan itself, which takes the kernels of both."""
    settings, everywhere = GridSettings(), np.ones(depth.shape, bool)
    graded = GradedDepth(_CAMERA, DepthMap(1 / depth, np.zeros_like(depth)), everywhere, everywhere, everywhere)
    scan = observe(graded, Floor(np.array([0.0, -1.0, 0.0, 1.0]), is_driven_on=False), np.eye(4), settings)
    matcher = ScanMatcher([rasterized(scan, np.eye(4))], settings.resolution)
    matcher.match(scan, invert(scan.camera_from_floor), np.zeros((6, 6)))


def _paths(config: Config) -> list[Config]:
    """Any mode may fall back on VOLDOR in mono. Stereo also gives the tracker a map at once."""
    paths = {Mode.MONO: False}
    if config.tracker.enabled or config.wanted_mode in (Mode.AUTO, Mode.STEREO):
        paths[Mode.STEREO] = config.tracker.enabled
    if config.wanted_mode in (Mode.AUTO, Mode.LIDAR):
        paths[Mode.LIDAR] = config.tracker.enabled
    common = {"threads": config.threads, "flow.backend": FlowMethod.DIS, "depth.full_size": config.depth.full_size}
    return [Config(mode=mode).update({**common, "tracker.enabled": tracks}) for mode, tracks in paths.items()]
