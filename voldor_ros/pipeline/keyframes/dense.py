"""The dense half of the keyframe branch: flow, its polish and the VOLDOR window."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from voldor_ros.config import Config
from voldor_ros.estimate import Keyframe, Unrefined
from voldor_ros.flow.stream import FlowImage, FlowStream, Search
from voldor_ros.geometry.lie import invert
from voldor_ros.pipeline.frame import Frame
from voldor_ros.pipeline.per_frame.flow_check import NOTABLE_MISMATCH
from voldor_ros.pipeline.preprocessing.frame_builder import FrameBuilder
from voldor_ros.pipeline.resources import Resources
from voldor_ros.refinement.deferred import Deferred, Outcome, Predecessor
from voldor_ros.refinement.evidence import Evidence, OlderImage
from voldor_ros.tracking.corners import cell_size, find_corners
from voldor_ros.tracking.photometric_check import PhotometricCheck, ReferenceImage
from voldor_ros.tracking.pose_measurement import PoseMeasurement
from voldor_ros.voldor.corner_fit import MIN_CORNERS
from voldor_ros.voldor.pose_estimator import FlowPoseEstimator
from voldor_ros.voldor.view import View
from voldor_ros.voldor.window import Window

_CORNERS = 600  # Cells of the image, each with one corner at most: about as many as the tracker has points.
_COMPARED_IMAGES = 4  # Older ones, for a refinement. Each costs time, and more gained nothing.


class Candidate(NamedTuple):
    """A view with a pose and with its flow to the window's anchor: all that it needs to enter."""

    view: View
    refine: Callable[[np.ndarray], np.ndarray] | None = None
    """If the pose came from that flow: gives a better one from the flow's rigidness."""


class FlowMeasurement(NamedTuple):
    """A frame whose pose VOLDOR has found or confirmed.

    Should it become a keyframe, its flow need not be computed again.
    """

    measurement: PoseMeasurement
    candidate: Candidate


class _Past(NamedTuple):
    """What is kept of a view's refinement while the view is in the window."""

    outcome: Outcome
    scale_correction: float
    """The window's, at that time."""


class DenseStage:
    """Makes candidates of frames, and lets them enter the window."""

    def __init__(self, frame_builder: FrameBuilder, resources: Resources, config: Config) -> None:
        self._frame_builder = frame_builder
        working = frame_builder.rectifier.working
        self.window = Window(working, resources.residual_model, config.window.size, config.window.rounds)
        self._stream = FlowStream(resources.backend, working, config.flow.guided_scale)
        self._random = np.random.default_rng(0)
        self._past: dict[int, _Past] = {}

    def corners(self, frame: Frame) -> np.ndarray | None:
        """The frame's corners, or None if it shows too little to be worth a flow."""
        corners = find_corners(frame.gray, frame.visible.patches, cell_size(frame.gray.shape, _CORNERS))
        return corners if len(corners) >= 2 * MIN_CORNERS else None

    def start(self, frame: Frame, world_from_camera: np.ndarray) -> View:
        """Begin a new window at the frame."""
        view = self._view(frame, world_from_camera)
        self._stream.forget_last_flow()
        self.window.start(view)
        return view

    def follow(self, frame: Frame, world_from_camera: np.ndarray) -> Candidate:
        """The flow of a frame whose pose is known, started from what that pose predicts."""
        view = self._view(frame, world_from_camera)
        anchor = self.window.anchor
        predicted = self.window.predict_flow(invert(anchor.world_from_camera) @ world_from_camera)
        view.flow = self._stream.flow(view.small, anchor.small, predicted, search=Search.GUIDED)
        return Candidate(view)

    def estimate_pose(
        self, frame: Frame, check: PhotometricCheck, corners: np.ndarray, tracked: PoseMeasurement | None
    ) -> FlowMeasurement | None:
        """The frame's pose from its flow to the anchor.

        The flow starts from the propagated pose or the last flow, or else from zero.

        If a sensor's depth and the whole image bear out the tracker, no long step is to be found: a rough flow does.
        """
        is_rough = tracked is not None and frame.sensor is not None and check.mismatch(tracked) < NOTABLE_MISMATCH
        view = self._view(frame, check.predicted)
        anchor = self.window.anchor
        guess: np.ndarray | None
        if check.is_propagated and self.window.depth.is_usable():
            guess = self.window.predict_flow(invert(anchor.world_from_camera) @ check.predicted)
        else:
            guess = self._stream.guess(view.small, anchor.small)
        starts = [None] if guess is None else [guess, None]
        for start in starts:
            view.flow = self._stream.flow(
                view.small, anchor.small, start, search=Search.ROUGH if is_rough else Search.FULL
            )
            found = FlowPoseEstimator(
                self.window, self._frame_builder.rectifier.view, view, corners, check
            ).estimate_pose(self._random, tracked)
            if found is not None:
                view.world_from_camera = found.measurement.world_from_camera
                return FlowMeasurement(found.measurement, Candidate(view, found.refined_pose))
        return None

    def enter(self, candidate: Candidate) -> View:
        """Slide the window on to the candidate."""
        self.window.advance(candidate.view, candidate.refine)
        return candidate.view

    def reference(self) -> ReferenceImage:
        """The anchor, as later frames are compared with it."""
        window = self.window
        return ReferenceImage(
            window.camera, window.anchor.small.gray, window.reliable_depth, window.anchor.world_from_camera
        )

    def refinement(self) -> Deferred:
        """Of the view that has just entered the window. This only gathers what it needs."""
        window = self.window
        anchor, *views = window.views
        images = {
            each.number: OlderImage(each.small.gray, invert(each.world_from_camera) @ anchor.world_from_camera)
            for each in views
        }
        evidence = Evidence(
            camera=window.camera,
            gray=anchor.small.gray,
            older=list(images.values())[:_COMPARED_IMAGES],
            start=window.depth,
            is_reliable=window.reliable_depth.sure(),
            rigidness=window.rigidness,
            flow=self._flow(),
            sensed=anchor.sensor.dense if anchor.sensor else None,
            visible=anchor.visible,
        )
        self._past = {number: self._past[number] for number in images if number in self._past}
        predecessors = [
            Predecessor(past.outcome, images[number], scale_correction=window.scale_correction / past.scale_correction)
            for number, past in self._past.items()
        ]
        deferred = Deferred(evidence, predecessors)
        self._past[anchor.number] = _Past(deferred.outcome, window.scale_correction)
        return deferred

    def keyframe(self, frame: Frame, refinement: Deferred) -> Keyframe:
        """The result for that view. Its arrays are copies, for users may write to them."""
        window = self.window
        view = window.anchor
        return Keyframe(
            number=view.number,
            stamp=view.stamp,
            pose=view.world_from_camera,
            camera=window.camera,
            image=view.small.gray.copy() if frame.raw.ndim == 2 else self._frame_builder.rectifier.preview(frame.raw),
            flow=self._flow().copy(),
            unrefined=Unrefined(window.camera, depth=window.depth.depth(), rigidness=window.rigidness.copy()),
            refinement=refinement,
            floor=frame.floor,
        )

    def _flow(self) -> np.ndarray:
        flow = self.window.anchor.flow
        return np.zeros_like(self.window.camera.grid) if flow is None else flow

    def _view(self, frame: Frame, world_from_camera: np.ndarray) -> View:
        return View(
            number=frame.number,
            stamp=frame.stamp,
            gray=frame.gray,
            small=FlowImage(frame.small, frame.number),
            visible=frame.visible,
            sensor=frame.sensor,
            world_from_camera=world_from_camera,
        )
