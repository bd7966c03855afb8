"""The obstacles' cloud and the laser scan."""

import numpy as np
import pytest

from test.mapping.room import BASE_FROM_CAMERA, CAMERA, box, drive_through, film_room, room, straight
from test.support import QUICK, drive, film, stamp
from voldor_ros import Config, Odometry
from voldor_ros.geometry.lie import transform
from voldor_ros.mapping.grid.observation import AZIMUTHS
from voldor_ros.pipeline.output.laser_scan import LaserScanner

AHEAD = np.abs(AZIMUTHS) < 0.05


def scans_of(sensor_frames):
    config = Config().update(QUICK | {"planar": True})
    odometry, scanner = Odometry(CAMERA, config), LaserScanner()
    for index, sensor_frame in enumerate(sensor_frames):
        sensor_frame.feed(odometry, stamp(index))
        present = odometry.pending_depth
        yield scanner.ranges(present.observation(config.grid), present.pose, BASE_FROM_CAMERA)


def test_the_scan_has_the_ranges_from_the_base_and_nan_out_of_view():
    (ranges,) = scans_of(film_room(straight(-1, -1)))
    to_the_right = (AZIMUTHS > -0.65) & (AZIMUTHS < -0.4)
    assert ranges[to_the_right] == pytest.approx(-1.52 / np.sin(AZIMUTHS[to_the_right]), rel=0.04)
    assert np.isposinf(ranges[AHEAD]).all()
    assert np.isnan(ranges[np.abs(AZIMUTHS) > 0.8]).all()


@pytest.mark.parametrize(("bottom", "top"), [(0.0, 0.12), (0.7, 0.74)], ids=["a low box", "a table's top"])
def test_an_obstacle_stays_in_the_scan_after_it_has_left_the_view(bottom, top):
    bases = straight(0, 1.75)
    scans = list(scans_of(film_room(bases, room(box((2.0, -0.2, bottom), (2.15, 0.2, top))))))
    for base, ranges in zip(bases[8:], scans[8:], strict=True):
        assert ranges[AHEAD].max() == pytest.approx(2.0 - base[0, 3], abs=0.1)


def test_someone_who_steps_away_leaves_no_part_behind_that_was_out_of_view():
    legs, arms = box((1.2, -0.3, 0), (1.4, 0.3, 1.7)), box((1.1, -0.3, 0.7), (1.2, 0.3, 1.4))
    bases = straight(0, 0.85)
    *_, before, after = scans_of(film_room(bases, room(legs, arms)) + film_room(bases[-1:]))
    assert before[AHEAD].max() < 0.3
    assert np.nanmin(after) > 1.0


@pytest.mark.parametrize("is_ground_robot", [True, False])
def test_what_lies_under_the_floor_is_left_out_for_a_ground_robot_alone(is_ground_robot):
    sensor_frames = film_room(straight(0, 0.5))
    for each in sensor_frames:
        each.extras.depth[160:, 100:200] *= 2.5
    odometry, estimates = drive_through(sensor_frames, {"planar": is_ground_robot})
    heights = transform(BASE_FROM_CAMERA, odometry.current_depth().points())[:, 2]
    assert (heights.min() > -0.1) == is_ground_robot
    assert np.mean(np.abs(heights) < 0.02) > 0.2
    assert (transform(BASE_FROM_CAMERA, estimates[-1].keyframe.cloud()[0])[:, 2].min() > -0.1) == is_ground_robot


def test_a_sensors_obstacles_are_not_withheld_when_the_flow_disagrees_with_it():
    odometry = Odometry(CAMERA, Config().update(QUICK))
    for index, each in enumerate(film(drive(50), "rgbd")):
        estimate = each._replace(extras=each.extras._replace(depth=40 / each.extras.depth)).feed(odometry, stamp(index))
    assert "from what the images show" in estimate.fault
    assert odometry.current_depth().metric


def test_one_camera_publishes_no_points_on_a_bare_surface():
    sensor_frames = film_room(straight(0, 1.5), mode="mono")
    for each in sensor_frames:
        each.image[20:80, 130:190] = 120
    current = drive_through(sensor_frames, {"camera_height": 0.3})[0].current_depth()
    columns, rows = CAMERA.project(current.points()).T
    assert len(rows) > 300
    assert not ((rows > 30) & (rows < 70) & (columns > 140) & (columns < 180)).any()
