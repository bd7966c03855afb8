from test.support import CAMERA, ate, drive, film, track
from voldor_ros import Camera, Rig


def test_self_calibration_lessens_the_harm_of_a_wrong_lens():
    truth, real = drive(90), Camera(320, 200, 230, 230, 159.5, 99.5, (0.03, 0, 0, 0))
    shots = [shot._replace(rig=Rig(CAMERA)) for shot in film(truth, camera=real)]
    fixed, learnt = (ate(track(shots, {"tracker.self_calibrate": on}), truth, True) for on in (False, True))
    assert learnt < 0.7 * fixed
