import numpy as np
import pytest

from test.support import CAMERA, DISTORTED, pose
from voldor_ros import Camera, VoldorError
from voldor_ros.calibration.camera_info import CameraInfo, stereo_rig
from voldor_ros.messages import outgoing
from voldor_ros.recordings.bags.storage import typestore
from voldor_ros.results.result_bag import build


def info(camera=CAMERA, **options):
    message = outgoing.camera_info(outgoing.header(0, "camera"), camera, **options)
    return CameraInfo.from_message(build(typestore(), "sensor_msgs/msg/CameraInfo", message))


def test_binning_and_the_region_of_interest_are_honoured():
    camera = info()._replace(binning=(2, 2), region=(40, 20, 200, 160)).camera(False)
    assert camera == Camera(100, 80, 115, 115, 59.5, 39.5)


def test_rectified_images_ignore_d_and_use_p():
    both = info(DISTORTED)._replace(p=info(CAMERA).p)
    assert (both.camera(False), both.camera(True)) == (DISTORTED, CAMERA)


def test_the_baseline_comes_from_p_or_tf_and_is_never_guessed():
    assert stereo_rig(info(), info(baseline=0.2), False).right_from_left[0, 3] == pytest.approx(-0.2)
    assert stereo_rig(info(baseline=0.1), info(baseline=0.1), False, pose(-0.3)).right_from_left[0, 3] == -0.3
    with pytest.raises(VoldorError, match="swapped"):
        stereo_rig(info(), info(baseline=-0.2), False)
    with pytest.raises(VoldorError, match="baseline is missing"):
        stereo_rig(info(), info(), False)


@pytest.mark.parametrize("rectified", [False, True])
@pytest.mark.parametrize("below", [0.2, -0.2])
def test_a_vertical_pair_has_its_baseline_in_the_second_row_of_p_or_on_tf(rectified, below):
    second = info(baseline=0.2, axis=np.array([0, np.sign(below), 0]))
    assert second.p[7] == pytest.approx(-CAMERA.fy * below)
    for rig in (stereo_rig(info(), second, rectified), stereo_rig(info(), info(), rectified, pose(y=-below))):
        assert np.allclose(rig.right_from_left, pose(y=-below))


def test_the_left_p_may_hold_the_baseline_if_tf_or_the_frames_say_which_camera_is_which():
    left, right = info(baseline=0.075), info()
    named = left._replace(frame="oak_left_optical"), right._replace(frame="oak_right_optical")
    for rig in (stereo_rig(left, right, True, pose(-0.075)), stereo_rig(*named, True)):
        assert rig.right_from_left[0, 3] == pytest.approx(-0.075)
    with pytest.raises(VoldorError, match="swapped"):
        stereo_rig(*named, True, pose(0.075))
