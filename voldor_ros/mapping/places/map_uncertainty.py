"""The covariance of the pose in a loaded map: a Kalman filter's, over the steps and constraints of the pose graph."""

import math

import numpy as np

from voldor_ros.geometry.lie import adjoint, invert, per_axis, se3_log, twist_lengths
from voldor_ros.geometry.similarity import rescaled_pose, rigid_part, scale_of
from voldor_ros.mapping.places.place import Evidence, LoopConstraint, Place

_MAP_SIGMA = 0.03  # Of a pose on mapped ground, in scene depths or radians, from the map's own errors.
_DRIFT_SIGMA = 0.015  # The same, for the odometry's drift over one unit of distance. Its own covariance omits biases.


class MapUncertainty:
    """Follows the queries. Covariances (6, 6) are in the camera's frame and in the map's units, translation first."""

    def __init__(self) -> None:
        self.covariance: np.ndarray | None = None
        """At the last query, as if the map were exact; None while the pose is not known."""
        self._pose = np.eye(4)
        """That query's, by the odometry."""
        self._map_sigma = 0.0
        self._contradiction = np.zeros(6)
        """The variances that cover where an image has put the camera instead, since the last constraint."""

    def forget(self) -> None:
        """The pose is no longer known."""
        self.covariance = None
        self._map_sigma = 0.0
        self._contradiction = np.zeros(6)

    def rescale(self, scale_correction: np.ndarray) -> None:
        """The odometry's poses so far were rescaled by this similarity."""
        self._pose = rescaled_pose(self._pose, scale_correction)

    def propagate(self, place: Place, step_variances: np.ndarray) -> None:
        """Go on to the next query. The variances (6,) are the odometry's own, in the map's units."""
        before = place.map_from_path @ self._pose
        self._pose = place.pose
        if self.covariance is not None:
            to_new = adjoint(invert(rigid_part(place.in_map)) @ rigid_part(before))
            drift = per_axis(place.depth_in_map, 1.0) ** 2 * _DRIFT_SIGMA**2 * place.distance_to(before)
            self.covariance = to_new @ self.covariance @ to_new.T + np.diag(drift + step_variances)

    def contradict(self, place: Place, refused: LoopConstraint) -> None:
        """The loaded map is seen elsewhere. That is as likely a look-alike as a fault of the odometry."""
        gap = twist_lengths(se3_log(invert(rigid_part(place.in_map)) @ rigid_part(refused.new_in_map)))
        self._contradiction = per_axis(*gap) ** 2 / 2

    def update(self, place: Place) -> None:
        """Take in the place's constraints to the loaded map, once the graph is optimized."""
        constraints = [each for each in place.constraints if each.old.is_loaded]
        if not constraints:
            return
        self._contradiction = np.zeros(6)
        units = per_axis(scale_of(place.in_map), 1.0)
        information = sum(
            np.linalg.inv(len(constraints) * each.covariance * np.outer(units, units)) for each in constraints
        )
        if self.covariance is not None:
            information = information + np.linalg.inv(self.covariance)
        self.covariance = np.linalg.inv(information)
        residuals = [place.distance_to(each.new_in_map) for each in constraints if each.evidence is not Evidence.USER]
        self._map_sigma = math.hypot(_MAP_SIGMA, min(residuals)) if residuals else 0.0

    def begin_at(self, place: Place, distance: float) -> None:
        """The place is joined to the loaded map only through earlier ones, over this distance."""
        self.covariance = np.diag(per_axis(place.depth_in_map, 1.0) ** 2) * _DRIFT_SIGMA**2 * (1 + distance) ** 2
        self._map_sigma = _MAP_SIGMA

    def distance_sigma(self, place: Place) -> float:
        """The largest standard deviation, as a distance between poses; 0 while the pose is not known."""
        if self.covariance is None:
            return 0.0
        shift, angle = (np.linalg.eigvalsh(self.covariance[part, part])[-1] ** 0.5 for part in (slice(3), slice(3, 6)))
        return float(shift / place.depth_in_map + angle)

    def with_map_errors(self, place: Place) -> np.ndarray | None:
        """What users are told. It also grows with how far the graph disagrees with the last constraint."""
        if self.covariance is None:
            return None
        of_map = (per_axis(place.depth_in_map, 1.0) * self._map_sigma) ** 2
        return self.covariance + np.diag(of_map + self._contradiction)
