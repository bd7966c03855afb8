"""Which image is the next query. The cameras of a rig take turns, so that a query costs the same with any number."""

from collections import deque
from collections.abc import Collection, Mapping
from typing import NamedTuple

from voldor_ros.estimate import Keyframe
from voldor_ros.mapping.frame_input import CameraView, FrameInput

_KEPT_FRAMES = 3  # The present one, and keyframes: live, their depth comes some frames later.


class Selected(NamedTuple):
    """One camera's view of one frame. It has depth if it is a keyframe's."""

    number: int
    frame: FrameInput
    camera: int
    view: CameraView


class ViewSelection:
    """Keeps the latest keyframes' images, and the present frame's."""

    def __init__(self) -> None:
        self._frames: deque[tuple[int, FrameInput]] = deque(maxlen=_KEPT_FRAMES)
        self._turns: list[int] = []
        """The cameras that have had a query; the last to have one comes last."""
        self.repeats_camera = False
        """Whether that one has recognised a place, which its next views must bear out."""

    def add(self, number: int, frame: FrameInput) -> None:
        """Go on to this frame."""
        if self._frames and not self._frames[-1][1].is_keyframe:  # Its depth holds much memory, and is of no more use.
            self._frames.pop()
        self._frames.append((number, frame))

    def clear(self) -> None:
        """None of the frames so far is to be a query."""
        self._frames.clear()

    def of_keyframes(self, keyframes: Mapping[int, Keyframe]) -> Selected | None:
        """One of these dense results, by their cameras; None if none of their images is kept."""
        frames = dict(self._frames)
        cameras = [camera for camera, keyframe in keyframes.items() if keyframe.number in frames]
        if not cameras:
            return None
        camera = self._next_of(cameras)
        keyframe = keyframes[camera]
        view = frames[keyframe.number].views[camera]
        with_depth = view._replace(image=view.image._replace(dense=keyframe.unrefined))
        return Selected(keyframe.number, frames[keyframe.number], camera, with_depth)

    def of_present_frame(self) -> Selected:
        """For a relocalization query."""
        number, frame = self._frames[-1]
        camera = self._next_of(frame.views)
        return Selected(number, frame, camera, frame.views[camera])

    def _next_of(self, cameras: Collection[int]) -> int:
        waiting = [*(each for each in cameras if each not in self._turns), *self._turns]
        if self.repeats_camera:
            waiting = [*self._turns[-1:], *waiting]
        camera = next(each for each in waiting if each in cameras)
        self._turns = [*(each for each in self._turns if each != camera), camera]
        return camera
