"""Which way the ground lies, and where it is in each keyframe."""

import logging
import math

import numpy as np

from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.sensors.ground.alignment import GroundPlane, ImagePair
from voldor_ros.sensors.ground.plane import IMAGE_DOWN, ground_in, is_reflection

_USUAL = "below"
_AHEAD = "straight ahead"
_OTHER_SIDES = {
    "at the image's top": -IMAGE_DOWN,
    "at the image's left": np.array([-1.0, 0.0, 0.0]),
    "at the image's right": np.array([1.0, 0.0, 0.0]),
    _AHEAD: np.array([0.0, 0.0, 1.0]),
}
_MAX_CLIMB = math.sin(math.radians(65))  # The fraction of a side's direction that may lie along the travel.
_MAX_TILT = 0.12  # Radians between the travel and a plane from the depth map. Further off, that is no ground.
_WHOLE_TURN = math.radians(8)  # A smaller one may be the suspension's.
_ONE_AXIS = 0.7  # The fraction of the turning that must be about one axis. A ground robot turns about the vertical.
_LEAD = 3.0  # Another side must have this many times the usual side's evidence.
_MIN_EVIDENCE = 0.5  # And this much of it: one very clear observation, or several fair ones.
_OUSTING = 1.5  # And this many times the merit of the side in use.
_FILLS_VIEW = 0.8  # The clarity that a plane straight ahead reaches only if little else is in view.
_SETTLED = 2.0  # Evidence after which no other side is looked at.

logger = logging.getLogger(__name__)


class GroundFinder:
    """Chooses the side of the image on which the ground lies, and finds its plane there.

    Walls and ceilings lie along the travel too.

    So the extrinsics decide; then the axis of the turns; then the evidence.
    """

    def __init__(self, camera: Camera) -> None:
        self._camera = camera
        self.side = _USUAL
        self._evidence = dict.fromkeys([_USUAL, *_OTHER_SIDES], 0.0)
        """Each side's sum of squared clarities."""
        self._turning = np.zeros((3, 3))
        """The sum of each whole turn's outer product with itself."""
        self._rotated = np.zeros(3)
        """Since the last whole turn. A car's pitching cancels out in it."""

    def direction(self, given_down: np.ndarray | None) -> np.ndarray:
        """Of the side in use. `given_down` is where the ground lies in the view, if the extrinsics are known."""
        return _OTHER_SIDES.get(self.side, IMAGE_DOWN if given_down is None else given_down)

    def find(
        self, pair: ImagePair, depth: DepthMap, rotation_vector: np.ndarray, given_down: np.ndarray | None
    ) -> GroundPlane | None:
        """The plane in the newer image, if there is evidence.

        `rotation_vector` is the rotation vector between the two.
        """
        self._rotated += rotation_vector
        if np.linalg.norm(self._rotated) > _WHOLE_TURN:
            self._turning += np.outer(self._rotated, self._rotated)
            self._rotated = np.zeros(3)
        sides = self._possible_sides(pair, given_down)
        if self.side in sides and self._evidence[self.side] > _SETTLED:
            sides = {self.side: sides[self.side]}
        candidates = {
            side: self._find_on_side(pair, depth, down, is_usual=side == _USUAL) for side, down in sides.items()
        }
        grounds = {
            side: ground
            for side, ground in candidates.items()
            if ground and not is_reflection(ground.plane, depth, self._camera, pair.travel)
        }
        if _AHEAD in grounds and grounds[_AHEAD].clarity > _FILLS_VIEW:  # Any other is a strip of that plane.
            grounds = {_AHEAD: grounds[_AHEAD]}
        for side, ground in grounds.items():
            self._evidence[side] += ground.clarity**2
        self._choose_side(sides)
        return grounds.get(self.side)

    def _possible_sides(self, pair: ImagePair, given_down: np.ndarray | None) -> dict[str, np.ndarray]:
        if given_down is not None and pair.shows(given_down):
            return {_USUAL: given_down}
        sides = {_USUAL: IMAGE_DOWN, **_OTHER_SIDES}
        angles, axes = np.linalg.eigh(self._turning)
        if angles[-1] > _ONE_AXIS * angles.sum():
            return {side: down for side, down in sides.items() if abs(down @ axes[:, -1]) > 0.5}
        is_portrait = self._camera.height > self._camera.width
        return {side: down for side, down in sides.items() if is_portrait or not down[0]}

    def _find_on_side(self, pair: ImagePair, depth: DepthMap, down: np.ndarray, is_usual: bool) -> GroundPlane | None:
        """With the tilt of the depth map's plane, if it has one; else, on the usual side alone, without a tilt."""
        travel = pair.travel
        if abs(down @ travel) > _MAX_CLIMB:
            return None
        level = _square_to(travel, down)
        plane = ground_in(depth, self._camera, level, travel)
        is_along_travel = plane is not None and abs(plane @ travel) < _MAX_TILT * np.linalg.norm(plane)
        if plane is not None and is_along_travel:
            tilted = pair.find(_square_to(travel, plane), marks_suffice=False)  # Marks cannot check a tilt.
            if tilted is not None:
                return tilted
        return pair.find(level, marks_suffice=True) if is_usual else None

    def _choose_side(self, sides: dict[str, np.ndarray]) -> None:
        def merit(side: str) -> float:
            if side == _USUAL:
                return _LEAD * self._evidence[side]
            return self._evidence[side] if self._evidence[side] > _MIN_EVIDENCE else 0.0

        best = max(sides, key=merit)
        if merit(best) > (_OUSTING * merit(self.side) if self.side in sides else 0.0):
            self.side = best
            logger.warning(
                "the ground is taken to lie %s. If it does not, the metres are wrong: give the camera's mount on "
                "/tf_static",
                best,
            )


def _square_to(travel: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """The nearest unit vector that has no part along the travel."""
    rest = direction - (direction @ travel) * travel
    return rest / (np.linalg.norm(rest) + 1e-12)
