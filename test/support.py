"""Rendered sequences, and ways to run and store them."""

import contextlib
import importlib
import resource
from pathlib import Path

import cv2
import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

from voldor_ros import Camera, Config, Odometry, Rig
from voldor_ros.demo.hall import HALL, pose_at
from voldor_ros.demo.scene import Scene
from voldor_ros.geometry.base_plane import LOOKING_FORWARD
from voldor_ros.geometry.lie import invert, rigid
from voldor_ros.messages.capture import SensorFrame
from voldor_ros.pipeline.frame import Extras
from voldor_ros.results.metrics.evaluation import trajectory_errors

ROOT = Path(__file__).parent.parent
LOOPBACK_GUARD = ROOT / "test/loopback/sitecustomize.py"
CAMERA = Camera(320, 200, 230.0, 230.0, 159.5, 99.5)
DISTORTED = Camera(320, 200, 230.0, 231.0, 159.5, 99.5, (-0.2, 0.05, 1e-05, 0.0, 0.0))
FISHEYE = Camera(320, 320, 96.0, 96.0, 160.8, 158.4, (-0.004, 0.002, -0.0007, 0.0), "equidistant")  # 190 degrees.
RIGHT_FROM_LEFT = rigid(np.eye(3), (-0.3, 0.0, 0.0))
CAMERA_FROM_LIDAR = rigid(LOOKING_FORWARD[:3, :3].T, (0.0, -0.2, -0.1))
STILL_HALL = Scene(HALL)
QUICK = {"flow.backend": "dis", "image.working_pixels": 24_000}
QUICK_FLAGS = [word for name, value in QUICK.items() for word in ("--set", f"{name}={value}")]


def need(module):
    try:
        return importlib.import_module(module)
    except ImportError:
        return pytest.skip(f"{module} is not installed", allow_module_level=True)


def pose(x=0.0, y=0.0, z=0.0, yaw=0.0, pitch=0.0):
    """Yaw turns to the right, in radians."""
    return rigid(Rotation.from_euler("YX", [yaw, pitch]).as_matrix(), (x, y, z))


def drive(count, start=0):
    """The demo's path from its frame `start` on."""
    return np.array([pose_at(index / 10) for index in range(start, start + count)])


def distance(first, second):
    return np.linalg.norm(first[:3, 3] - second[:3, 3])


def angle(first, second):
    return Rotation.from_matrix(first[:3, :3].T @ second[:3, :3]).magnitude()


def scan(scene, world_from_camera, time=0.0, reach=60.0):
    azimuth, elevation = np.meshgrid(np.linspace(-np.pi, np.pi, 480, endpoint=False), np.linspace(-0.45, 0.35, 40))
    rays = np.stack([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)], -1).reshape(-1, 3)
    ranges = scene.cast(world_from_camera @ CAMERA_FROM_LIDAR, rays, time)[:, 0]
    ranges += np.random.default_rng(round(time * 1e3)).normal(0, 0.01, len(ranges))
    return (rays * ranges[:, None])[ranges < reach].astype(np.float32)


def render_frame(world_from_camera, mode="mono", time=0.0, scene=STILL_HALL, camera=CAMERA, noise=1.0):
    view = scene.render(camera, world_from_camera, time, noise)
    if mode == "stereo":
        right = scene.render(camera, world_from_camera @ invert(RIGHT_FROM_LEFT), time, noise).image
        return SensorFrame(Rig(camera, camera, RIGHT_FROM_LEFT), view.image, Extras(right=right))
    if mode == "lidar":
        points = scan(scene, world_from_camera, time)
        return SensorFrame(Rig(camera, camera_from_lidar=CAMERA_FROM_LIDAR), view.image, Extras(points=points))
    return SensorFrame(Rig(camera), view.image, Extras(depth=view.depth) if mode == "rgbd" else Extras())


def film(poses, mode="mono", **options):
    return [render_frame(each, mode, index / 10, **options) for index, each in enumerate(poses)]


def dark(sensor_frame):
    right = None if sensor_frame.extras.right is None else np.zeros_like(sensor_frame.image)
    depth = None if sensor_frame.extras.depth is None else np.zeros_like(sensor_frame.extras.depth)
    return sensor_frame._replace(
        image=np.zeros_like(sensor_frame.image), extras=sensor_frame.extras._replace(right=right, depth=depth)
    )


def stamp(index):
    return 10**9 + index * 10**8


def track(sensor_frames, settings=(), stamps=None):
    odometry = Odometry(sensor_frames[0].rig, Config().update(QUICK | dict(settings)))
    return [
        sensor_frame.feed(odometry, stamps[index] if stamps else stamp(index))
        for index, sensor_frame in enumerate(sensor_frames)
    ]


def poses_of(estimates):
    return np.array([each.pose for each in estimates])


def ate(estimates, truth, fit_scale=False):
    return trajectory_errors(poses_of(estimates), np.array(truth), fit_scale)["ate_m"]


@contextlib.contextmanager
def largest_file(size):
    """Stands in for a full disk: meanwhile, no file can grow past so many bytes."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def camera_yaml(camera=CAMERA, baseline=0.0):
    projection = camera.matrix @ rigid(np.eye(3), (-baseline, 0, 0))[:3]
    content = {
        "image_width": camera.width,
        "image_height": camera.height,
        "camera_matrix": {"rows": 3, "cols": 3, "data": camera.matrix.ravel().tolist()},
        "distortion_model": camera.model,
        "distortion_coefficients": {"data": list(camera.distortion or (0.0,) * 5)},
        "projection_matrix": {"rows": 3, "cols": 4, "data": projection.ravel().tolist()},
    }
    return yaml.safe_dump(content, default_flow_style=None, sort_keys=False)


def write_images(folder, images, name="{}.png"):
    folder.mkdir(parents=True, exist_ok=True)
    for index, image in enumerate(images):
        cv2.imwrite(str(folder / name.format(index)), image)


def write_folder(folder, sensor_frames):
    write_images(folder, [sensor_frame.image for sensor_frame in sensor_frames], "frame{}.png")
    (folder / "camera.yaml").write_text(camera_yaml(sensor_frames[0].rig.camera))
    return folder
