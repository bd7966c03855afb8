"""A glossy floor under a depth camera, which measures the floor and not what it mirrors."""

from dataclasses import replace

import numpy as np
import pytest

from test.mapping.room import BASE_FROM_CAMERA, CAMERA, drive_through, film_room, straight
from voldor_ros.flow.stream import FlowStream
from voldor_ros.geometry.base_plane import planar_pose
from voldor_ros.geometry.lie import transform
from voldor_ros.pipeline.keyframes import camera_mapper, reflections
from voldor_ros.sensors.ground.floor_tracker import FloorTracker

BASES = straight(0, 1.6)


def heights_of(points):
    return transform(BASE_FROM_CAMERA, points)[..., 2]


def film_glossy():
    """The floor's pattern moves half as fast as the floor, as that of something twice as far off."""
    sensor_frames = film_room(BASES)
    slower = film_room([planar_pose(base[0, 3] / 2, 0, 0) for base in BASES])
    for each, mirrored in zip(sensor_frames, slower, strict=True):
        is_floor = heights_of(CAMERA.rays(CAMERA.grid) * each.extras.depth[..., None]) < 0.01
        each.image[is_floor] = mirrored.image[is_floor]
    return sensor_frames


def test_the_plane_that_the_flow_sees_under_the_floor_is_not_taken_for_it():
    _, estimates = drive_through(film_glossy(), {"planar": False})
    heights = [each.keyframe.floor.camera_height for each in estimates]
    assert np.allclose(heights, BASE_FROM_CAMERA[2, 3], atol=0.02)


def test_the_map_that_a_depth_camera_begins_on_its_return_does_not_take_over_a_drifted_floor(monkeypatch):
    """Without a depth, the map sees a floor three times as far down, as it would once its scale had grown."""
    add = FloorTracker.add

    def drifted(tracker, keyframe, mounting, is_metric, has_sensor):
        unrefined = keyframe.unrefined._replace(depth=keyframe.unrefined.depth * (1 if has_sensor else 3))
        add(tracker, replace(keyframe, unrefined=unrefined), mounting, is_metric, has_sensor)

    monkeypatch.setattr(FloorTracker, "add", drifted)
    sensor_frames = film_room(straight(0, 2.4))
    back = len(sensor_frames) - 5
    for each in sensor_frames[2:back]:
        each.extras.depth[:] = 0
    _, estimates = drive_through(sensor_frames, {"planar": False, "tracker.parallax": 0.02})
    before, after = (estimates[index].keyframe.floor.camera_height for index in (back - 1, back))
    assert before > 2 * BASE_FROM_CAMERA[2, 3]
    assert after == pytest.approx(BASE_FROM_CAMERA[2, 3], abs=0.02)


@pytest.mark.parametrize(
    ("is_glossy", "does_flow_stay", "least", "most"),
    [(True, False, 0.4, 1.0), (True, True, 0.4, 1.0), (False, False, 0.0, 0.15)],
    ids=["glossy", "glossy, and the flow stays at its guess", "matt"],
)
def test_corners_on_the_floor_become_landmarks_only_if_they_move_with_it(
    monkeypatch, is_glossy, does_flow_stay, least, most
):
    sensor_frames = film_glossy() if is_glossy else film_room(BASES)
    if does_flow_stay:
        flow = FlowStream.flow
        monkeypatch.setattr(
            FlowStream, "flow", lambda *given, search: flow(*given, search=search) if given[3] is None else given[3]
        )
    verdicts = []

    def recording(window, floor, pixels, sensed):
        is_refused = reflections.may_be_reflections(window, floor, pixels, sensed)
        verdicts.append((heights_of(window.camera.rays(pixels) / sensed.inverse_depth[:, None]), is_refused))
        return is_refused

    monkeypatch.setattr(camera_mapper, "may_be_reflections", recording)
    drive_through(sensor_frames, {})
    assert verdicts[0][1][verdicts[0][0] < 0.01].all()  # Nothing has moved yet at the first keyframe.
    heights, is_refused = map(np.concatenate, zip(*verdicts[1:], strict=True))
    assert not is_refused[heights > 0.05].any()
    assert least <= is_refused[heights < 0.01].mean() <= most


def test_any_number_of_corners_on_the_floor_can_be_checked(monkeypatch):
    """`tracker.points` may give thousands, and OpenCV samples under 32,767 pixels in one row."""

    def with_many(window, floor, pixels, sensed):
        copies = np.tile(np.arange(len(pixels)), 80)
        verdicts = reflections.may_be_reflections(window, floor, pixels[copies], sensed.rows(copies))
        counts.append(np.count_nonzero(~verdicts & (pixels[copies, 1] > 0.8 * window.camera.height)))
        return verdicts[: len(pixels)]

    counts = []
    monkeypatch.setattr(camera_mapper, "may_be_reflections", with_many)
    drive_through(film_room(BASES[:10]), {})
    assert max(counts) > 1400
