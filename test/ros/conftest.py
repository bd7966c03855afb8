import contextlib

import pytest

from test.support import drive, film, need


@pytest.fixture(autouse=True)
def ros():
    need("rclpy")


@pytest.fixture
def start(ros, tmp_path):
    """Starts real nodes, and after the test ends each with Ctrl-C, which must give the status 0."""
    from test.ros.robot import Robot

    robots = []
    with contextlib.ExitStack() as stack:

        def start_one(settings=(), **options):
            robots.append(Robot(stack, tmp_path / f"{len(robots)}.log", dict(settings), **options))
            return robots[-1]

        yield start_one
    for robot in robots:
        print(robot.log)
        assert robot.process.returncode == robot.expected_status


@pytest.fixture(scope="module")
def sensor_frames():
    return film(drive(40), "rgbd")
