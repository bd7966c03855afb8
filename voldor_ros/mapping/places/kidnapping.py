"""Detects a kidnapped robot: one that was carried from its pose in the loaded map, with no gap in the odometry."""

import numpy as np

from voldor_ros.mapping.atlas import Atlas
from voldor_ros.mapping.places.features import FEATURES, Features
from voldor_ros.mapping.places.query import Continuity
from voldor_ros.mapping.places.search import PlaceMatch, PlaceSearch, Verdict

MAX_UNRECOGNISED = 20  # Queries that should show the loaded map and do not, before the pose there is given up.
_TELLING = FEATURES // 2  # A view with fewer features, a dark one say, tells nothing by not being recognised.


class KidnapDetector:
    """Watches for three signs: vision has failed; the map is not seen where it should be; it is seen elsewhere."""

    def __init__(self, atlas: Atlas) -> None:
        self._atlas = atlas
        self._unrecognised = 0

    @property
    def has_given_up(self) -> bool:
        """Whether the map has stayed unseen for too long since vision failed."""
        return self._unrecognised >= MAX_UNRECOGNISED

    def disputes(self, search: PlaceSearch, match: PlaceMatch | None, features: Features) -> bool:
        """Whether the newest place shows two of the signs. Beside a mere look-alike, one blurred image is none."""
        if not np.isfinite(search.distances[: self._atlas.loaded]).any():
            return False
        is_seen = match is not None and match.constraints[0].old.is_loaded
        if match is not None and match.verdict is not Verdict.CONTRADICTS:
            if is_seen:
                self._unrecognised = 0
            return False
        worst = max(each.continuity for each in self._atlas.since_loaded_map())
        if not search.expects_loaded_place or len(features.rays) < _TELLING:
            return is_seen and worst >= Continuity.BLIND
        has_failed = worst >= Continuity.BROKEN
        self._unrecognised += has_failed
        return is_seen or has_failed

    def disconnect(self) -> None:
        """It has been carried. It is not known when, so no place since the first chance keeps its pose."""
        unconstrained = self._atlas.since_loaded_map()
        after_failures = [each for each in unconstrained if each.continuity >= Continuity.BROKEN]
        self._atlas.cut_before((after_failures or unconstrained)[0])
        self._atlas.cut_before(unconstrained[-1])
        self._unrecognised = 0
