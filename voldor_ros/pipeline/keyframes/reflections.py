"""Keeps a glossy floor's reflections from becoming landmarks.

A depth camera gives a reflection the floor's depth, but it moves in the image as the far thing that it mirrors does.
Such landmarks make every step too short. A stereo pair sees a reflection under the floor, and leaves it out too.

A monocular camera keeps them. It triangulates a mirror image as it does any still point, and over a glossy floor
between bare walls it has little else: without them, a robot with wheels alone drifts a third more.
"""

import numpy as np

from voldor_ros.estimate import ScaleSource
from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.geometry.floor import Floor
from voldor_ros.geometry.lie import invert, transform
from voldor_ros.geometry.sampling import bilinear, nearest, pixel_grid
from voldor_ros.tracking.corners import cell_size, find_corners
from voldor_ros.voldor.view import View
from voldor_ros.voldor.window import Window

_ON_FLOOR = 0.1  # Of the camera's height.
_WELL_UNDER = 0.7  # Of its depth, at which a point must still lie under the floor. Far floor is no reflection.
_MIN_PARALLAX = 1.5  # Working pixels, for the flow to tell the floor from what it mirrors.
_MAX_MISFIT = 0.3  # Of that parallax. A reflection of something as high as the camera has half of it.
_PATCH = pixel_grid(5, 5).reshape(-1, 2) - 2.0  # Working pixels from its middle.
_MIN_CORRELATION = 0.6  # Lower than the tracker's: the floor is warped far between two keyframes.
_CORNERS = 300  # Cells of the image, each with one corner at most.
_ENOUGH = 15  # Corners off the floor. With fewer, a floor that may mirror is still better than nothing.


def may_be_reflections(window: Window, floor: Floor, pixels: np.ndarray, sensed: DepthMap) -> np.ndarray:
    """For the anchor's pixels (N, 2) and a sensor's depth at them."""
    sensor = window.anchor.sensor
    with np.errstate(divide="ignore", invalid="ignore"):
        points = window.camera.rays(pixels) / sensed.inverse_depth[:, None]
    is_under = floor.are_reflections(_WELL_UNDER * points)
    if sensor is None or sensor.source is not ScaleSource.RGBD:
        return is_under
    return is_under | _may_slide_on_floor(window, floor, pixels, points)


def is_on_floor(floor: Floor, camera: Camera, pixels: np.ndarray, sensed: DepthMap) -> np.ndarray:
    """Which pixels (N, 2) a sensor finds there, or under it. Without a flow, each of them may be a reflection."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return floor.heights(camera.rays(pixels) / sensed.inverse_depth[:, None]) < _ON_FLOOR * floor.camera_height


def _may_slide_on_floor(window: Window, floor: Floor, pixels: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Which pixels lie on the floor by their sensed points (N, 3), and are not seen to move with it."""
    camera, anchor = window.camera, window.anchor
    is_suspect = np.abs(floor.heights(points)) < _ON_FLOOR * floor.camera_height
    if anchor.flow is not None and len(window.views) > 1:
        old_from_new = invert(window.views[1].world_from_camera) @ anchor.world_from_camera
        expected = camera.project(transform(old_from_new, points))
        parallax = np.linalg.norm(expected - camera.project(points @ old_from_new[:3, :3].T), axis=1)
        misfit = np.linalg.norm(pixels + nearest(anchor.flow, pixels) - expected, axis=1)
        moves_with_floor = is_suspect & (parallax > _MIN_PARALLAX) & (misfit < _MAX_MISFIT * parallax)
        correlations = _correlations(window, floor, pixels[moves_with_floor], old_from_new)
        is_suspect[moves_with_floor] = ~(correlations > _MIN_CORRELATION)
    return is_suspect & (is_suspect.any() and _corners_off_floor(anchor, camera, floor) >= _ENOUGH)


def _correlations(window: Window, floor: Floor, pixels: np.ndarray, old_from_new: np.ndarray) -> np.ndarray:
    """(N,) of the patches round the anchor's pixels (N, 2) with the view before, if they lie on the floor.

    The flow starts from what the sensor's depth predicts, and stays there if the true match lies far off.
    """
    camera = window.camera
    in_new = pixels + _PATCH[:, None]  # (25, N, 2): `bilinear` could not take them all at once.
    rays = camera.rays(in_new)
    inverse_depth = -(rays @ floor.plane[:3]) / floor.camera_height
    in_old = camera.project(rays @ old_from_new[:3, :3].T + inverse_depth[..., None] * old_from_new[:3, 3])
    new, old = (
        np.column_stack([bilinear(view.small.gray, each) for each in np.nan_to_num(at)]).astype(float)
        for view, at in zip(window.views, (in_new, in_old), strict=False)
    )
    new, old = (each - each.mean(axis=1, keepdims=True) for each in (new, old))
    return (new * old).sum(axis=1) / (np.linalg.norm(new, axis=1) * np.linalg.norm(old, axis=1) + 1e-9)


def _corners_off_floor(view: View, camera: Camera, floor: Floor) -> int:
    assert view.sensor is not None
    gray = view.small.gray
    heights = floor.heights(view.sensor.dense.points(camera))
    is_off_floor = view.visible.working & (heights > _ON_FLOOR * floor.camera_height)
    return len(find_corners(gray, is_off_floor, cell_size(gray.shape, _CORNERS)))
