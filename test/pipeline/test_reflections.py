"""A glossy floor under a depth camera, which measures the floor and not what it mirrors."""

import numpy as np
import pytest

from test.mapping.room import BASE_FROM_CAMERA, CAMERA, drive_through, film_room, straight
from voldor_ros.geometry.base_plane import planar_pose
from voldor_ros.geometry.lie import transform
from voldor_ros.pipeline.keyframes import branch, reflections


def heights_of(points):
    return transform(BASE_FROM_CAMERA, points)[..., 2]


@pytest.mark.parametrize(("is_glossy", "least", "most"), [(True, 0.4, 1.0), (False, 0.0, 0.15)])
def test_corners_on_the_floor_become_landmarks_only_if_they_move_with_it(monkeypatch, is_glossy, least, most):
    bases = straight(0, 1.6)
    sensor_frames = film_room(bases)
    if is_glossy:  # Its pattern then moves half as fast, as that of something twice as far off.
        slower = film_room([planar_pose(base[0, 3] / 2, 0, 0) for base in bases])
        for each, mirrored in zip(sensor_frames, slower, strict=True):
            is_floor = heights_of(CAMERA.rays(CAMERA.grid) * each.extras.depth[..., None]) < 0.01
            each.image[is_floor] = mirrored.image[is_floor]
    verdicts = []

    def recording(window, floor, pixels, sensed):
        is_refused = reflections.may_be_reflections(window, floor, pixels, sensed)
        verdicts.append((heights_of(window.camera.rays(pixels) / sensed.inverse_depth[:, None]), is_refused))
        return is_refused

    monkeypatch.setattr(branch, "may_be_reflections", recording)
    drive_through(sensor_frames, {})
    heights, is_refused = map(np.concatenate, zip(*verdicts, strict=True))
    assert not is_refused[heights > 0.05].any()
    assert least <= is_refused[heights < 0.01].mean() <= most
