"""Detects that the pose in the loaded map is wrong: the robot was carried, has drifted, or was given a wrong one."""

import numpy as np

from voldor_ros.mapping.atlas import Atlas
from voldor_ros.mapping.grid.scan_matching import Fit
from voldor_ros.mapping.places.features import FEATURES
from voldor_ros.mapping.places.place import Evidence
from voldor_ros.mapping.places.query import Continuity, LoopQuery
from voldor_ros.mapping.places.search import PlaceMatch, PlaceSearch, Verdict

MAX_UNRECOGNISED = 20  # Queries that speak against the pose, before it is given up.
_TELLING = FEATURES // 2  # A view with fewer features, a dark one say, tells nothing by not being recognised.
_UNRECOGNISED_ALONE = 0.25  # What such a query counts if vision has not failed: other light does the same.


class KidnapDetector:
    """Watches for three signs: vision has failed; the map is not seen where it should be; it is seen elsewhere.

    Two at once dispute the pose. One alone, or a scan that does not fit the grid, must go on for long.
    """

    def __init__(self, atlas: Atlas) -> None:
        self._atlas = atlas
        self._against = 0.0
        """Queries, since the last one that bore the pose out."""
        self._is_only_given = False
        """Whether no image has confirmed the user's initial pose yet."""

    @property
    def has_given_up(self) -> bool:
        """Whether the map and the odometry have disagreed for too long."""
        return self._against >= MAX_UNRECOGNISED

    def pose_given(self) -> None:
        """The newest place has the user's initial pose."""
        self._against = 0.0
        self._is_only_given = True

    def pose_recognised(self) -> None:
        """The newest place has a constraint from an image of the loaded map."""
        self._against = 0.0
        self._is_only_given = False

    def disputes(self, search: PlaceSearch, match: PlaceMatch | None, fit: Fit, query: LoopQuery) -> bool:
        """Whether the newest place shows two of the signs. Beside a mere look-alike, one blurred image is none."""
        if not np.isfinite(search.distances[: self._atlas.loaded]).any():
            return False
        is_seen = match is not None and match.constraints[0].old.is_loaded
        if match is not None and match.verdict is not Verdict.CONTRADICTS and is_seen:
            self._against = 0.0
            return False
        is_missed = search.expects_loaded_place and len(query.features.rays) >= _TELLING
        is_missed &= match is None or match.verdict is Verdict.CONTRADICTS
        if fit is Fit.AGREES:
            self._against = 0.0
            return is_seen and (is_missed or self._is_only_given)

        worst = max(each.continuity for each in self._atlas.since_loaded_map())
        has_failed = worst >= Continuity.BROKEN
        is_misfit = fit is Fit.CONTRADICTS or (fit is Fit.BLOCKED and query.is_keyframe)
        if is_seen or is_misfit or is_missed:
            self._against += 1.0 if is_seen or is_misfit or has_failed else _UNRECOGNISED_ALONE
        if is_seen:
            return is_missed or worst >= Continuity.BLIND or self._is_only_given
        return is_missed and has_failed

    def disconnect(self) -> None:
        """It is not known since when the pose is wrong, so no place since the first chance keeps its own."""
        atlas = self._atlas
        suspects = atlas.since_loaded_map()
        after_failures = [each for each in suspects if each.continuity >= Continuity.BROKEN]
        first = (after_failures or suspects)[0]
        if self._is_only_given:
            first = next(
                (each for each in reversed(atlas.own) if any(c.evidence is Evidence.USER for c in each.constraints)),
                first,
            )
        atlas.cut_before(first)
        atlas.cut_before(suspects[-1])
        self._against = 0.0
        self._is_only_given = False
