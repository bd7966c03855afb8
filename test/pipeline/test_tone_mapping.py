import numpy as np
import pytest

from test.support import ate, drive, film, track
from voldor_ros.pipeline.preprocessing.tone_mapping import ToneMapper

SCENE = np.random.default_rng(0).integers(0, 200, (64, 64))


@pytest.mark.parametrize(("floor", "gain"), [(7900, 1), (0, 1), (0, 16), (0, 300), (65_300, 1)])
def test_any_band_keeps_its_detail(floor, gain):
    image = (floor + gain * SCENE).astype(np.uint16)
    image[0, :3] = 0, 65_535, 65_535
    result = ToneMapper().to_8_bits(image)
    assert np.corrcoef(result[1:].ravel(), SCENE[1:].ravel())[0, 1] > 0.999
    assert result[1:].std() > 0.9 * SCENE.std()


def test_the_band_holds_still_until_the_scene_leaves_it():
    levels = ToneMapper()
    first, drifted, warmer = (levels.to_8_bits((floor + SCENE).astype(np.uint16)) for floor in (7900, 7910, 9000))
    assert (drifted.astype(int) - first).mean() == pytest.approx(10, abs=2)
    assert np.abs(warmer.astype(int) - first).max() <= 1


def test_noise_in_the_dark_stays_dark():
    assert ToneMapper().to_8_bits((SCENE // 50).astype(np.uint16)).max() < 10


def test_a_thermal_camera_with_depth_in_quarter_millimetres():
    sensor_frames = [
        sensor_frame._replace(
            image=7900 + sensor_frame.image[..., 1].astype(np.uint16),
            extras=sensor_frame.extras._replace(
                depth=np.where(sensor_frame.extras.depth < 16, sensor_frame.extras.depth * 4000, 0).astype("u2")
            ),
        )
        for sensor_frame in film(drive(12), "rgbd")
    ]
    assert ate(track(sensor_frames, {"depth.unit": 0.00025}), drive(12)) < 0.03
