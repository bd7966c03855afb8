import numpy as np
import pytest
from evo.core import metrics
from evo.core.trajectory import PosePath3D

from test.support import pose
from voldor_ros.geometry.lie import scaled_about, se3_exp
from voldor_ros.results.metrics.evaluation import trajectory_errors

TRUTH = np.array([pose(20 * np.sin(k / 30), 0.1 * k, 1.01 * k, yaw=k / 100) for k in range(150)])


@pytest.mark.parametrize("fit_scale", [False, True])
def test_the_ate_is_evos(fit_scale):
    noise = np.array([se3_exp(each) for each in np.random.default_rng(0).normal(0, 0.1, (150, 6))])
    poses = pose(3, 2, 1, yaw=1.0) @ scaled_about(TRUTH @ noise, 1.05, np.zeros(3))
    reference, estimate = PosePath3D(poses_se3=list(TRUTH)), PosePath3D(poses_se3=list(poses))
    estimate.align(reference, correct_scale=fit_scale)
    ape = metrics.APE(metrics.PoseRelation.translation_part)
    ape.process_data((reference, estimate))
    assert trajectory_errors(poses, TRUTH, fit_scale)["ate_m"] == pytest.approx(
        ape.get_statistic(metrics.StatisticsType.rmse)
    )


def test_drift_of_a_straight_line_that_is_two_percent_long():
    truth = np.array([pose(z=0.11 * k) for k in range(2000)])
    errors = trajectory_errors(scaled_about(truth, 1.02, np.zeros(3)), truth, False)
    assert (errors["drift_percent"], errors["drift_deg_per_100m"]) == pytest.approx((2, 0), abs=0.01)
