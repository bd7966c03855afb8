"""A mono camera whose calibration leaves out a radial term. One run's error is noise; the term is not."""

from functools import cache

import pytest

from test.support import CAMERA, QUICK, ate, drive, film, stamp
from voldor_ros import Camera, Config, Odometry, Rig

FRAMES = 90
SCENES = [(0.03, 0), (-0.03, 0), (0.03, 20), (-0.03, 20)]  # The lens's true term, and the start on the path.


def radial_term(odometry):
    return odometry.calibration().parameters["camera.radial"].value


@cache
def filmed(term, start):
    real = Camera(320, 200, 230, 230, 159.5, 99.5, (term, 0, 0, 0))
    return [sensor_frame._replace(rig=Rig(CAMERA)) for sensor_frame in film(drive(FRAMES, start), camera=real)]


@cache
def run(term, start, calibrates):
    """The term that the tracker ends with, and the ATE."""
    odometry = Odometry(CAMERA, Config().update(QUICK | {"tracker.self_calibrate": calibrates}))
    estimates = [sensor_frame.feed(odometry, stamp(index)) for index, sensor_frame in enumerate(filmed(term, start))]
    return radial_term(odometry), ate(estimates, drive(FRAMES, start), fit_scale=True)


@pytest.mark.parametrize(("term", "start"), [*SCENES, (0.0, 0)])
def test_the_radial_term_is_recovered(term, start):
    found, _ = run(term, start, calibrates=True)
    assert found == pytest.approx(term, abs=0.01)


def test_self_calibration_lessens_the_harm_of_a_wrong_lens():
    fixed = [run(term, start, calibrates=False) for term, start in SCENES]
    learnt = [run(term, start, calibrates=True) for term, start in SCENES]
    assert all(found == 0 for found, _ in fixed)
    assert sum(error for _, error in learnt) < 0.7 * sum(error for _, error in fixed)


def test_a_reset_keeps_the_term_and_another_rig_does_not():
    odometry = Odometry(CAMERA, Config().update(QUICK))
    terms = []
    for index, sensor_frame in enumerate(filmed(0.03, 0)):
        if index == 80:
            odometry.reset()
        if index == 85:
            odometry.set_rig(CAMERA)
        sensor_frame.feed(odometry, stamp(index))
        terms.append(radial_term(odometry))
    assert terms[80] == terms[79] > 0.015
    assert terms[85] == 0
