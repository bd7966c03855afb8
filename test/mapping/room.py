"""A rendered room for a ground robot. Positions are in ROS's `map`: x ahead of the start, y to its left, z up."""

import numpy as np

from test.rigs import with_extras
from test.support import QUICK, pose, render_frame, stamp
from voldor_ros import Camera, Config, ExtraCamera, Odometry
from voldor_ros.demo.scene import Box, Scene
from voldor_ros.geometry.base_plane import LOOKING_FORWARD, planar_pose
from voldor_ros.geometry.lie import invert, rigid, transform

CAMERA = Camera(320, 200, 170.0, 170.0, 159.5, 99.5)
BASE_FROM_CAMERA = rigid(np.eye(3), (0.1, 0.0, 0.3)) @ LOOKING_FORWARD
SCENE_FROM_MAP = invert(LOOKING_FORWARD)
FREE, OCCUPIED, UNKNOWN = 0, 100, -1


def box(low, high, velocity=(0, 0, 0)):
    corners = transform(SCENE_FROM_MAP, np.array([low, high], float))
    return Box(corners.min(axis=0), corners.max(axis=0), velocity=transform(SCENE_FROM_MAP, np.array(velocity, float)))


WALLS = box((-1.5, -1.52, 0), (4.52, 2.02, 2.5))
CUPBOARD = box((2.02, 1.02, 0), (2.82, 2.02, 1.0))


def room(*things):
    return Scene([WALLS, CUPBOARD, *things], period=5.0)


def straight(start, end, y=0.0, yaw=0.0):
    """The base's poses, 8 cm apart."""
    return [planar_pose(x, y, yaw) for x in np.linspace(start, end, round(abs(end - start) / 0.08) + 1)]


def turn(x, start, end):
    return [planar_pose(x, 0.0, yaw) for yaw in np.linspace(start, end, round(abs(end - start) / 0.1) + 1)]


def film_room(bases, scene=None, mode="rgbd", base_from_camera=BASE_FROM_CAMERA, told=None):
    """`told` are the extrinsics on tf, if not the true ones."""
    camera_from_base = invert(base_from_camera if told is None else told)
    return [
        render_frame(SCENE_FROM_MAP @ base @ base_from_camera, mode, index / 10, scene or room(), CAMERA)._replace(
            camera_from_base=camera_from_base
        )
        for index, base in enumerate(bases)
    ]


def with_rear(sensor_frames, bases, scene=None):
    """The same frames of a rig that also looks backwards."""
    rear = ExtraCamera("rear", CAMERA, pose(z=-0.3, yaw=np.pi))
    images = film_room(bases, scene, "mono", BASE_FROM_CAMERA @ rear.camera_from_extra)
    return [
        with_extras(sensor_frame, [rear], {"rear": (seen.image, stamp(index) / 1e9)})
        for index, (sensor_frame, seen) in enumerate(zip(sensor_frames, images, strict=True))
    ]


def drive_through(sensor_frames, settings, before=lambda odometry, index: None):
    """The closed odometry, and its estimates."""
    odometry, estimates = Odometry(sensor_frames[0].rig, Config().update(QUICK | {"planar": True} | settings)), []
    for index, sensor_frame in enumerate(sensor_frames):
        before(odometry, index)
        estimates.append(sensor_frame.feed(odometry, stamp(index)))
    odometry.close()
    return odometry, estimates


def cells_in(grid, low, high):
    """Those whose middles lie in a rectangle; unknown where the grid does not reach."""
    x, y = np.meshgrid(*(np.arange(a + 0.025, b, 0.05) for a, b in zip(low, high, strict=True)))
    positions = transform(invert(grid.origin), np.dstack([x, y, 0 * x]))[..., :2].reshape(-1, 2)
    columns, rows = np.floor(positions / grid.resolution + 1e-3).astype(int).T
    height, width = grid.cells.shape
    is_inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
    return np.where(is_inside, grid.cells[rows % height, columns % width], UNKNOWN).reshape(x.shape)
