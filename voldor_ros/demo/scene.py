"""A ray-cast world of textured boxes, with exact poses and depth. Its axes are x right, y down and z forward."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import cv2
import numpy as np

from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.distortion import fisheye_bearings, raw_rays
from voldor_ros.runtime.jit import kernel

_SIDE = 1024  # Pixels of the texture. A power of two, so that a bit mask wraps it.
_LEVELS = 8  # Its copies, each twice as blurred as the last: enough for a far floor.


class Box(NamedTuple):
    """Aligned with the axes. A camera inside one sees it as a room."""

    low: tuple[float, float, float]
    high: tuple[float, float, float]
    colour: tuple[float, float, float] = (1.0, 1.0, 1.0)
    velocity: tuple[float, float, float] = (0.0, 0.0, 0.0)


class Rendering(NamedTuple):
    """One view."""

    image: np.ndarray
    depth: np.ndarray
    moving: np.ndarray
    """Where a moving box is seen."""


@cache
def _texture() -> np.ndarray:
    """(levels, side, side) gray values: cloudy noise, strewn with rectangles."""
    random = np.random.default_rng(1)
    texture = np.full((_SIDE, _SIDE), 128, np.float32)
    for _ in range(7000):
        x, y = random.integers(_SIDE, size=2)
        width, height = (3 + random.exponential(9, 2)).astype(int)
        texture[y : y + height, x : x + width] = random.uniform(50, 210)
    for cells in (8, 32, 128, 256):
        noise = random.normal(0, 11, (cells, cells)).astype(np.float32)
        texture += cv2.resize(noise, (_SIDE, _SIDE), interpolation=cv2.INTER_CUBIC)
    return np.array([cv2.GaussianBlur(texture, (0, 0), 0.5 * 2**level) for level in range(_LEVELS)])


class Scene:
    """The texture repeats every `period` metres."""

    def __init__(self, boxes: Sequence[Box], period: float = 24.0) -> None:
        self._corners = np.array([(box.low, box.high) for box in boxes], float)
        self._colours = np.array([box.colour for box in boxes], float)
        self._velocities = np.array([box.velocity for box in boxes], float)
        self._density = _SIDE / period

    def cast(self, pose: np.ndarray, rays: np.ndarray, time: float, spread: float = 0.0) -> np.ndarray:
        """For rays (N, 3) of a sensor, each `spread` radians wide: distance in ray lengths, brightness, and box."""
        corners = self._corners + time * self._velocities[:, None]
        hits = np.zeros((len(rays), 3))
        _cast(corners, pose[:3, 3].copy(), rays @ pose[:3, :3].T, _texture(), self._density, spread, hits)
        return hits

    def render(self, camera: Camera, pose: np.ndarray, time: float = 0.0, noise: float = 1.0) -> Rendering:
        """A BGR view from world_from_camera, with Gaussian noise of so many gray levels."""
        rays = fisheye_bearings(camera, camera.grid) if camera.is_fisheye else raw_rays(camera)
        hits = self.cast(pose, rays.reshape(-1, 3), time, 1.0 / camera.focal).reshape(camera.height, camera.width, 3)
        index = hits[..., 2].astype(int)
        image = cv2.GaussianBlur((hits[..., 1:2] * self._colours[index]).astype(np.float32), (0, 0), 0.6)
        random = np.random.default_rng(np.append(pose, time).view(np.uint64))
        image += noise * random.standard_normal((*index.shape, 1), np.float32)
        return Rendering(
            image=np.clip(image + 0.5, 0, 255).astype(np.uint8),
            depth=(hits[..., 0] * rays[..., 2]).astype(np.float32),
            moving=np.linalg.norm(self._velocities, axis=1)[index] > 0,
        )


@kernel
def _cast(
    corners: np.ndarray,
    origin: np.ndarray,
    rays: np.ndarray,
    texture: np.ndarray,
    density: float,
    spread: float,
    hits: np.ndarray,
) -> None:
    """Slab test against corners (B, 2, 3); the texture is read at the blur that the ray's footprint calls for."""
    for i in range(len(rays)):
        nearest = np.inf
        box = 0
        face = 0
        inverse = (1.0 / (rays[i, 0] + 1e-12), 1.0 / (rays[i, 1] + 1e-12), 1.0 / (rays[i, 2] + 1e-12))
        for k in range(len(corners)):
            enter = -1e30
            leave = 1e30
            enter_axis = 0
            leave_axis = 0
            for axis in range(3):
                a = (corners[k, 0, axis] - origin[axis]) * inverse[axis]
                b = (corners[k, 1, axis] - origin[axis]) * inverse[axis]
                if min(a, b) > enter:
                    enter = min(a, b)
                    enter_axis = axis
                if max(a, b) < leave:
                    leave = max(a, b)
                    leave_axis = axis
            distance, axis = (enter, enter_axis) if enter > 0 else (leave, leave_axis)
            if enter < leave and 0 < distance < nearest:
                nearest = distance
                box = k
                face = axis
        hits[i, 0], hits[i, 2] = nearest, box
        if nearest == np.inf:
            continue
        first = (face + 1) % 3
        second = (face + 2) % 3
        side = 1 if rays[i, face] > 0 else 0
        shift = 397.0 * (6 * box + 2 * face + side)  # Each side of each box shows another part of the texture.
        u = (origin[first] + nearest * rays[i, first] - corners[box, 0, first]) * density + shift
        v = (origin[second] + nearest * rays[i, second] - corners[box, 0, second]) * density + 1.7 * shift
        length = math.sqrt(rays[i, 0] ** 2 + rays[i, 1] ** 2 + rays[i, 2] ** 2)
        footprint = nearest * spread * density * (length / (abs(rays[i, face]) + 1e-6)) ** 0.75
        level = min(np.log2(max(footprint, 1.0)), _LEVELS - 1.001)
        x = math.floor(u)
        y = math.floor(v)
        z = int(level)
        for corner in range(8):
            dx = corner & 1
            dy = corner >> 1 & 1
            dz = corner >> 2
            weight = (1.0 - abs(x + dx - u)) * (1.0 - abs(y + dy - v)) * (1.0 - abs(z + dz - level))
            hits[i, 1] += weight * (1.0 - 0.08 * face) * texture[z + dz, (y + dy) & (_SIDE - 1), (x + dx) & (_SIDE - 1)]
