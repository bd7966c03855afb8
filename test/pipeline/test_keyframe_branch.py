"""Where a keyframe makes its landmarks."""

import numpy as np
import pytest

from test.support import QUICK, drive, film, stamp
from voldor_ros import Config, Odometry

FLOOR = 150  # The first row of the image that may be glossy.


@pytest.mark.parametrize(("sensed_fraction", "least", "most"), [(1.0, 0.1, 1.0), (0.5, 0.0, 0.065)])
def test_what_is_seen_far_behind_a_sensors_surface_becomes_no_landmark(sensed_fraction, least, most):
    """As in a glossy floor: the sensor measures the floor, while the flow follows the reflection."""
    sensor_frames = film(drive(25), "rgbd")
    odometry = Odometry(sensor_frames[0].rig, Config().update(QUICK))
    for index, sensor_frame in enumerate(sensor_frames):
        sensor_frame.extras.depth[FLOOR:] *= sensed_fraction
        sensor_frame.feed(odometry, stamp(index))
    landmarks = odometry._frame_branch.cameras[0].newest.tracking_map.patches
    rows = landmarks.pixel[landmarks.host > 0, 1]  # The first keyframe has no flow.
    assert least <= np.mean(rows > FLOOR) <= most
