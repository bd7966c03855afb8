"""The demo: a drive through a hall, past crates, while a red one crosses the way."""

from functools import partial

import numpy as np
from scipy.spatial.transform import Rotation

from voldor_ros.config import Mode
from voldor_ros.demo.scene import Box, Rendering, Scene
from voldor_ros.geometry.camera import Camera, Rig
from voldor_ros.geometry.lie import rigid
from voldor_ros.messages.capture import Capture, SensorFrame
from voldor_ros.recordings.interface import Recording
from voldor_ros.recordings.trajectory import Trajectory

CAMERA = Camera(512, 320, fx=360.0, fy=360.0, cx=255.5, cy=159.5)
CAMERA_HEIGHT = 1.2  # Metres, as on a tall indoor robot.
FRAMES = 80  # Enough for the red crate to cross the view.
RATE = 10.0  # Hz, which two cores keep up with.
_START = 10**9  # Nanoseconds: ROS takes a stamp of zero for none.

HALL = [Box((-7, -3.5, -8), (7, CAMERA_HEIGHT, 34), (0.95, 1.0, 1.0))] + [
    Box((x, CAMERA_HEIGHT - height, z), (x + 1.6, CAMERA_HEIGHT, z + 1.6), colour)
    for x, z, height, colour in (
        (-4.2, 5, 1.6, (0.6, 0.9, 1.1)),
        (2.8, 7, 2.4, (1.1, 0.9, 0.6)),
        (-4.8, 11, 3.0, (0.7, 1.05, 0.7)),
        (3.4, 13, 1.4, (0.6, 0.9, 1.1)),
        (-5.4, 21, 2.2, (1.1, 0.9, 0.6)),
        (3.0, 24, 3.2, (0.7, 1.05, 0.7)),
        (-1.5, 28, 1.8, (0.6, 0.9, 1.1)),
    )
]
# It sinks as it crosses: a monocular camera cannot tell motion along the epipolar lines from depth.
_CRATE = Box(low=(-5.6, -3.4, 15.0), high=(-4.2, -2.0, 16.4), colour=(0.45, 0.5, 1.2), velocity=(0.55, 0.4, 0.35))
SCENE = Scene([*HALL, _CRATE])


def pose_at(time: float) -> np.ndarray:
    """world_from_camera."""
    position = 0.9 * (1 - np.cos(0.8 * time)), 0.0, 1.6 * time
    return rigid(Rotation.from_euler("y", 0.16 * np.sin(0.8 * time)).as_matrix(), position)


def render(index: int) -> Rendering:
    """One frame of the demo."""
    return SCENE.render(CAMERA, pose_at(index / RATE), index / RATE)


def demo_recording(frames: int = FRAMES) -> Recording:
    """Rendered at once, so that playing it costs next to nothing."""
    stamps = [_START + round(index * 1e9 / RATE) for index in range(frames)]
    rig = Rig(CAMERA)
    captures = [Capture(stamp, partial(SensorFrame, rig, render(index).image)) for index, stamp in enumerate(stamps)]
    truth = Trajectory.of(np.array(stamps) / 1e9, np.array([pose_at(index / RATE) for index in range(frames)]))
    return Recording("rendered scene", Mode.MONO, frames, captures, truth)
