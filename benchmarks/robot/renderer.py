"""MuJoCo's image, with blur from turning, vignetting, a lagging automatic exposure and noise. The depth is exact."""

import cv2
import mujoco
import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates

from benchmarks.robot.body import CAMERA, FISHEYE, pose
from benchmarks.robot.fisheye import FACE, Fisheye
from benchmarks.robot.scenario import Scenario
from voldor_ros import Camera
from voldor_ros.geometry.lie import invert, se3_exp, se3_log, to_quaternion, transform

_EXPOSURES = {"day": (0.008, 1.0), "evening": (0.020, 2.0)}  # Seconds, and the factor on the noise.
_PAINT_GRAIN = 0.015  # Metres.
_PERSONAL_SPACE = 0.45  # Metres. A walker steps aside rather than come nearer to the camera.


def _by_rows(image: np.ndarray, depth: np.ndarray, middle_from_rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As a rolling shutter takes them: each row is looked up in the image of the middle one's instant."""
    twists = np.array([se3_log(each) for each in middle_from_rows])
    places = np.linspace(0, len(twists) - 1, CAMERA.height)
    at_rows = np.transpose([np.interp(places, np.arange(len(twists)), axis) for axis in twists.T]).copy()
    motions = np.array([se3_exp(twist) for twist in at_rows])
    rotated = CAMERA.rays(CAMERA.grid) @ motions[:, :3, :3].transpose(0, 2, 1)
    own_depth = depth
    for _ in range(2):
        pixels = CAMERA.project(rotated * own_depth[..., None] + motions[:, None, :3, 3]).astype(np.float32)
        there = cv2.remap(depth, pixels, None, cv2.INTER_NEAREST, borderMode=cv2.BORDER_REPLICATE)
        own_depth = (there - motions[:, None, 2, 3]) / rotated[..., 2]
    return cv2.remap(image, pixels, None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE).clip(0), own_depth


class Renderer:
    """For one drive. Close it."""

    def __init__(self, model: mujoco.MjModel, scenario: Scenario, random: np.random.Generator) -> None:
        self._model = model
        self._scenario = scenario
        self._random = random
        self._fisheye = Fisheye() if scenario.is_fisheye else None
        self._pinhole = pinhole = FACE if scenario.is_fisheye else CAMERA
        model.vis.global_.offwidth, model.vis.global_.offheight = pinhole.size
        model.cam_fovy[0] = np.degrees(2 * np.arctan(pinhole.height / 2 / pinhole.fy))
        self._data = mujoco.MjData(model)
        self._gl = mujoco.GLContext(*pinhole.size)
        self._gl.make_current()
        self._context = mujoco.MjrContext(model, mujoco.mjtFontScale.mjFONTSCALE_50)
        mujoco.mjr_setBuffer(mujoco.mjtFramebuffer.mjFB_OFFSCREEN, self._context)
        self._scene = mujoco.MjvScene(model, 2000)
        self._view = mujoco.MjvCamera()
        self._view.type = mujoco.mjtCamera.mjCAMERA_FIXED
        self._view.fixedcamid = 0
        self._gains: dict[str, float] = {}
        """Of each camera's automatic exposure."""
        self._paint = gaussian_filter(np.random.default_rng(0).normal(size=(128,) * 3), 1, mode="wrap")
        self._paint /= self._paint.std()
        radii = ((CAMERA.grid - np.divide(CAMERA.size, 2)) ** 2).sum(axis=-1, keepdims=True)
        self._vignette = (1 - 0.22 * radii / radii.max()).astype(np.float32)

    def close(self) -> None:
        """Free the graphics context."""
        self._gl.free()

    def move_walkers(self, time: float, camera: np.ndarray) -> None:
        """To where they are at this time, when the camera is at this position (3,)."""
        for number, way in enumerate(self._scenario.walkers):
            here, soon = np.transpose([np.interp([time, time + 0.1], way[:, 0], way[:, axis]) for axis in (1, 2)])
            heading = np.degrees(np.arctan2(*(soon - here)[::-1]))
            swing = 20 * np.sin(6 * time) * bool(np.any(soon != here))
            away = here - camera[:2]
            here = camera[:2] + away * max(1.0, _PERSONAL_SPACE / np.linalg.norm(away))
            hips = pose((*here, 0.89), (0, 0, heading))
            self._move(f"torso{number}", hips)
            for leg, side in (("left", 1), ("right", -1)):
                self._move(f"{leg}{number}", hips @ pose((0, 0.11 * side, 0), (0, swing * side, 0)))

    def render(self, poses: np.ndarray, turn_rate: float, name: str = "") -> tuple[np.ndarray, np.ndarray]:
        """A BGR image, and its depth in millimetres. `poses` (N, 4, 4) are the camera's, from the top row on.

        A camera with a `name` has an exposure of its own.
        """
        world_from_camera = poses[len(poses) // 2]
        image, depth = self._painted(world_from_camera)
        if len(poses) > 1:
            image, depth = _by_rows(image, depth, invert(world_from_camera) @ poses)
        return self._exposed(image, CAMERA, self._vignette, turn_rate, name), (depth * 1000).round().astype(np.uint16)

    def render_fisheye(self, world_from_camera: np.ndarray, turn_rate: float) -> np.ndarray:
        """A BGR image with black corners, by a global shutter."""
        assert self._fisheye is not None
        image = self._fisheye.image([self._painted(world_from_camera @ face)[0] for face in self._fisheye.faces])
        return self._exposed(image, FISHEYE, self._fisheye.vignette, turn_rate)

    def _exposed(
        self, image: np.ndarray, camera: Camera, vignette: np.ndarray, turn_rate: float, name: str = ""
    ) -> np.ndarray:
        exposure, noise = _EXPOSURES[self._scenario.light]
        blur = np.hypot(0.5, turn_rate * exposure * camera.fx / np.sqrt(12))
        image = cv2.GaussianBlur(image, (0, 0), sigmaX=blur, sigmaY=0.5) * vignette
        wanted = np.clip(115 * np.mean(vignette > 0).item() / image.mean(), 0.5, 1.8)
        self._gains[name] = 0.93 * self._gains.get(name, wanted) + 0.07 * wanted
        image *= self._gains[name]
        image += self._random.standard_normal(image.shape, np.float32) * noise * np.sqrt(1 + image / 40)
        return image.round().clip(0, 255).astype(np.uint8)[..., ::-1]

    def _painted(self, world_from_camera: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        image, depth = self._ideal(world_from_camera)
        if self._scenario.mottle:
            points = transform(world_from_camera, self._pinhole.rays(self._pinhole.grid) * depth[..., None])
            paint = map_coordinates(self._paint, points.transpose(2, 0, 1) / _PAINT_GRAIN, order=1, mode="grid-wrap")
            image *= 1 + self._scenario.mottle * (paint * (points[..., 2] > 0.02))[..., None]
        return image, depth

    def _ideal(self, world_from_camera: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """RGB as floats, and metres."""
        model = self._model
        self._move("eye", world_from_camera)
        mujoco.mj_forward(model, self._data)
        everything = mujoco.mjtCatBit.mjCAT_ALL
        mujoco.mjv_updateScene(model, self._data, mujoco.MjvOption(), None, self._view, everything, self._scene)
        viewport = mujoco.MjrRect(0, 0, *self._pinhole.size)
        colour = np.empty((viewport.height, viewport.width, 3), np.uint8)
        buffer = np.empty(colour.shape[:2], np.float32)
        mujoco.mjr_render(viewport, self._scene, self._context)
        mujoco.mjr_readPixels(colour, buffer, viewport, self._context)
        near, far = (z * model.stat.extent for z in (model.vis.map.znear, model.vis.map.zfar))
        return colour[::-1].astype(np.float32), near / (1 - buffer[::-1].astype(float) * (1 - near / far))

    def _move(self, body: str, world_from_body: np.ndarray) -> None:
        index = self._model.body(body).mocapid[0]
        self._data.mocap_pos[index] = world_from_body[:3, 3]
        self._data.mocap_quat[index] = np.roll(to_quaternion(world_from_body), 1)
