"""The dense half of the pipeline: flow, its polish and the VOLDOR window."""

import numpy as np

from voldor_ros.config import Config
from voldor_ros.estimate import Keyframe
from voldor_ros.flow.backend import Backend
from voldor_ros.flow.stream import FlowStream
from voldor_ros.geometry.corners import cell_size, find_corners
from voldor_ros.geometry.lie import invert
from voldor_ros.geometry.placement import Placement
from voldor_ros.pipeline.front_end import Frame, FrontEnd
from voldor_ros.voldor.placer import CORNERS, MIN_CORNERS, Placer
from voldor_ros.voldor.residual import ResidualModel
from voldor_ros.voldor.window import View, Window


class DenseStage:
    """Looks at one frame at a time: `look`, then `place` or `follow` it, then `enter` or not; or `start` at it."""

    def __init__(self, front: FrontEnd, backend: Backend, config: Config) -> None:
        self._front, settings = front, config.window
        working = front.rectifier.working
        model = ResidualModel.chosen(settings.residual_model, backend.name)
        self.window = Window(working, front.usable_working, model, settings.size, settings.rounds)
        self._stream = FlowStream(backend, working, config.flow.guided_scale)
        self._random = np.random.default_rng(0)
        self._placer: Placer | None = None
        self._frame: Frame
        self.view: View

    def corners(self, frame: Frame) -> np.ndarray | None:
        """The frame's corners, or None if it shows too little to be worth a flow."""
        corners = find_corners(frame.gray, self._front.usable, cell_size(frame.gray.shape, CORNERS))
        return corners if len(corners) >= 2 * MIN_CORNERS else None

    def look(self, frame: Frame, world_from_camera: np.ndarray) -> None:
        """Turn to a new frame, with the best pose known for it."""
        self._frame, self._placer, small = frame, None, self._front.rectifier.to_working(frame.gray)
        self.view = View(frame.number, frame.stamp, frame.gray, small, frame.sensor, world_from_camera)
        self._stream.add(small, frame.number)

    def start(self) -> None:
        """Begin a new window at the frame."""
        self._stream.keep(restart=True)
        self.window.start(self.view)

    def follow(self) -> None:
        """The flow of a frame whose pose is known, started from what that pose predicts."""
        anchor_from_new = invert(self.window.views[0].world_from_camera) @ self.view.world_from_camera
        self.view.flow = self._stream.flow(self.window.predict_flow(anchor_from_new), is_guided=True)

    def place(self, corners: np.ndarray) -> Placement | None:
        """The frame's pose from its flow to the anchor. If the last flow is a poor start, the search starts cold."""
        guess = self._stream.guess()
        for start in [None] if guess is None else [guess, None]:
            self.view.flow = self._stream.flow(start)
            self._placer = Placer(self.window, self._front.rectifier.view, self.view, corners)
            placement = self._placer.place(self._random)
            if placement is not None:
                self.view.world_from_camera = placement.world_from_camera
                return placement
        return None

    def enter(self) -> None:
        """Slide the window on to the frame."""
        placer = self._placer

        def refine(rigidness: np.ndarray) -> np.ndarray:
            refined = placer.refine(self.view.world_from_camera, rigidness) if placer else None
            return refined.world_from_camera if refined else self.view.world_from_camera

        self._stream.keep()
        self.window.advance(self.view, refine if placer else None)

    def keyframe(self) -> Keyframe:
        """The window's result for the frame that last entered it."""
        frame, window, rectifier = self._frame, self.window, self._front.rectifier
        image = self.view.small if frame.raw.ndim == 2 else rectifier.preview(frame.raw)
        flow = np.zeros_like(window.camera.grid) if self.view.flow is None else self.view.flow.copy()
        maps = image, window.depth.depth(), window.rigidness.copy(), flow
        return Keyframe(frame.number, frame.stamp, self.view.world_from_camera, window.camera, *maps)
