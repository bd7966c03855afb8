"""The submaps of a map, each anchored to a keyframe, so that whatever moves the keyframe moves it too."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from voldor_ros.geometry.lie import invert
from voldor_ros.geometry.similarity import rigid_part
from voldor_ros.mapping.grid.submap import Submap, merged

_NEAR = 25  # Cells between the middles of two submaps that show much the same ground.
_MAX_NEAR = 5  # Such submaps. Beyond that the oldest are merged, so that memory grows with the area and not with time.


class _Anchored(NamedTuple):
    submap: Submap
    """With its pose in the map."""
    anchor: int | None
    """The number of a place's frame; None in the loaded map, which never moves."""


class AnchoredSubmaps:
    """Oldest first. One thread may change them while others read `located`."""

    def __init__(self, loaded: Sequence[Submap], resolution: float) -> None:
        self._resolution = resolution
        self._all = [_Anchored(each, None) for each in loaded]
        self._middles = np.array([self._middle(each) for each in loaded]).reshape(-1, 3)
        self._places: dict[int, np.ndarray] = {}
        """Similarities in the map, by rising frame number."""
        self._strays: Collection[int] = ()

    def located(self) -> list[Submap]:
        """Those whose pose in the map is known."""
        strays = self._strays
        return [each.submap for each in self._all if each.anchor not in strays]

    def add(self, submap: Submap) -> None:
        """Anchor a finished submap to the newest place, whose correction has given it its pose."""
        anchor = next(reversed(self._places), None)
        middle = self._middle(submap)
        submaps, middles = [*self._all, _Anchored(submap, anchor)], np.vstack([self._middles, middle])
        is_near = np.linalg.norm(middles - middle, axis=1) < _NEAR * self._resolution
        near = [index for index in np.flatnonzero(is_near).tolist() if submaps[index].anchor not in self._strays]
        if len(near) > _MAX_NEAR:
            oldest, second = near[:2]
            both = merged(submaps[oldest].submap, submaps.pop(second).submap, self._resolution)
            submaps[oldest] = submaps[oldest]._replace(submap=both)
            middles = np.delete(middles, second, axis=0)
        self._all, self._middles = submaps, middles

    def follow(self, places: Mapping[int, np.ndarray], strays: Collection[int]) -> None:
        """Take over the poses of all places from some frame on. Those that are missing among them have been culled.

        `strays` are the places of which it is not known where they lie in the loaded map.
        """
        self._strays = strays
        if not places:
            return
        first = min(places)
        before: dict[int, np.ndarray] = {}
        while self._places and next(reversed(self._places)) >= first:
            before.update([self._places.popitem()])
        self._places |= places
        kept = np.array([number for number in before if number in places])
        submaps = list(self._all)
        for index, (submap, anchor) in enumerate(submaps):
            if anchor is not None and anchor >= first and len(kept):
                anchor = int(kept[np.abs(kept - anchor).argmin()])
                correction = places[anchor] @ invert(before[anchor])
                submaps[index] = _Anchored(_moved_rigidly(submap, correction, before[anchor][:3, 3]), anchor)
                self._middles[index] = correction[:3, :3] @ self._middles[index] + correction[:3, 3]
        self._all = submaps

    def _middle(self, submap: Submap) -> np.ndarray:
        return submap.corners(self._resolution).mean(axis=0)


def _moved_rigidly(submap: Submap, correction: np.ndarray, centre: np.ndarray) -> Submap:
    """By a similarity, but without its scaling about the centre: a submap's cells stay in metres."""
    motion = rigid_part(correction)
    motion[:3, 3] += (correction - motion)[:3, :3] @ centre
    return submap.moved(motion)
