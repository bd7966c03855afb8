"""The global adjustment's three rounds: with the window's observations, with new ones, and without their outliers."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from voldor_ros.estimator.factors.factor import Factor
from voldor_ros.estimator.factors.priors import Prior
from voldor_ros.estimator.landmarks.local_map import OUTLIER
from voldor_ros.estimator.state import pose_key
from voldor_ros.geometry import bundle
from voldor_ros.mapping.global_adjustment.archive import KeyframeArchive
from voldor_ros.mapping.global_adjustment.matching import Matcher
from voldor_ros.mapping.global_adjustment.solver import Estimates, GlobalProblem, Host, intrinsics_key

_ITERATIONS = 8  # At most, in each round.
_TOLERANCE = 1e-4  # Of the loss.


def adjust(
    archive: KeyframeArchive,
    poses: Mapping[int, np.ndarray],
    factors: Sequence[Factor],
    holds_first: bool,
    check: Callable[[], None],
) -> Estimates:
    """From the first camera's poses at the keyframes, by frame number. The archive is left with the inliers.

    `factors` are all that is known of those poses beside the landmarks. `check` is called often, and may raise.
    """
    values = {pose_key(number): pose for number, pose in poses.items()}
    is_free = {key: np.full(6, place > 0 or not holds_first) for place, key in enumerate(values)}
    factors = list(factors)
    for index, camera in enumerate(archive.cameras):
        key, calibration = intrinsics_key(index), camera.calibration
        values[key] = np.array(calibration.intrinsics)
        is_free[key] = np.append(calibration.is_estimated, np.zeros(3, bool))
        factors.append(Prior.with_sigmas(key, values[key], calibration.prior_sigmas))

    def solved(start: Estimates) -> Estimates:
        return GlobalProblem(archive, factors, is_free, check).solve(start, _ITERATIONS, _TOLERANCE)

    indices = range(len(archive.images))
    estimates = solved(Estimates(values, [archive.tracks(index).patches.inverse_depth for index in indices]))
    matcher = Matcher(archive, estimates)
    for index in indices:
        check()
        archive.set_tracks(index, matcher.matched(index))
    estimates = solved(estimates)
    for index in indices:
        _drop_outliers(archive, index, estimates)
    return solved(estimates)


def _drop_outliers(archive: KeyframeArchive, index: int, estimates: Estimates) -> None:
    host = Host(archive, index)
    is_inlier = host.equations(estimates.values, estimates.inverse_depths[index]).squared_error < OUTLIER
    observations = bundle.Observations(*(column[is_inlier] for column in host.tracks.observations))
    archive.set_tracks(index, host.tracks._replace(observations=observations))
