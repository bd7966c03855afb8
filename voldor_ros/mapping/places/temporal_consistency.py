"""One view may fit a wrong place by chance. A correction counts only when several ask for the same one."""

import numpy as np

from voldor_ros.geometry.lie import invert
from voldor_ros.geometry.similarity import scale_of
from voldor_ros.mapping.places.place import Place, Tie, ways_between
from voldor_ros.mapping.places.search import SAME_POSE

_AGREEMENTS = 3  # Sightings in a row.
_PATIENCE = 2  # Sightings between two of them that may find nothing, as blurred ones do.


class Agreement:
    """Counts the sightings that have asked for the latest correction."""

    def __init__(self) -> None:
        self._map_from_chain = np.eye(4)
        self._count = 0
        self._misses = 0

    @property
    def is_pending(self) -> bool:
        """Whether a correction has been asked for."""
        return self._count > 0

    @property
    def is_reached(self) -> bool:
        """Whether enough have asked for it."""
        return self._count >= _AGREEMENTS

    def forget(self) -> None:
        """Begin anew."""
        self._count = 0

    def add(self, place: Place, tie: Tie | None) -> None:
        """Take in what a sighting has found."""
        self._misses = 0 if tie else self._misses + 1
        if self._misses > _PATIENCE:
            self.forget()
        if tie is None:
            return
        in_map = tie.new_in_map
        expected = self._map_from_chain @ place.pose
        if ways_between(expected, in_map, place.scene_depth * scale_of(in_map)) > SAME_POSE:
            self.forget()
        self._map_from_chain = in_map @ invert(place.pose)
        self._count += 1
