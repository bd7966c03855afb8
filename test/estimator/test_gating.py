import numpy as np
import pytest

from voldor_ros.estimator.factors.priors import Prior
from voldor_ros.estimator.gating import GateHistory, NoiseScale, Posterior, chi_square_limit, reject_outliers
from voldor_ros.estimator.normal_equations import NormalEquations
from voldor_ros.estimator.state import Key

KEY = Key("length")
VALUES = {KEY: np.zeros(1)}


def measurement(value, sigma=1.0):
    return Prior.with_sigmas(KEY, np.array([value], float), sigma)


@pytest.mark.parametrize(("fraction", "passes"), [(0.98, True), (1.02, False)])
def test_the_gate_is_that_of_the_innovation_against_all_the_others(fraction, passes):
    tested = measurement(fraction * np.sqrt(chi_square_limit(1) * (0.1**2 + 2.0**2 / 2)), 0.1)
    posterior = Posterior(NormalEquations([measurement(0, 2.0), measurement(0, 2.0), tested], VALUES))
    assert posterior.passes(tested) == passes


@pytest.mark.parametrize(
    ("lengths", "kept"),
    [((0, 1, -1), [0, 1, 2]), ((0, 0, 30), [0, 1]), ((30, 0, 0), [1, 2]), ((0, 30), [1]), ((0, 30, 60), [2])],
)
def test_two_that_agree_override_the_most_trusted_and_between_two_the_trust_decides(lengths, kept):
    factors = [measurement(length) for length in lengths]
    posterior = reject_outliers([], {factor: 10.0 * index for index, factor in enumerate(factors)}, VALUES, {})
    assert [factors.index(factor) for factor in posterior.equations.parts] == kept


@pytest.mark.parametrize(("true_noise", "others", "expected"), [(6.0, 1.0, 6.0), (0.2, 0.1, 1.0), (6.0, 1e4, 3.0)])
def test_a_noise_is_learnt_only_as_far_as_others_check_it(true_noise, others, expected):
    random = np.random.default_rng(0)
    noise = NoiseScale(np.array([3.0]), most=100.0)
    for _ in range(1500):
        own = measurement(random.normal(0, true_noise), noise.factors[0])
        posterior = Posterior(NormalEquations([own, measurement(random.normal(0, others), others)], VALUES))
        noise.update(posterior.residual(own), gain=0.01)
    assert noise.factors[0] == pytest.approx(expected, rel=0.25)


@pytest.mark.parametrize(("passes", "failures"), [(0, 2), (4, 4), (100, 10)])
def test_a_calibration_is_refuted_by_failures_that_outlast_the_agreement_or_any_fault(passes, failures):
    history = GateHistory(shortest=2.0, longest=10.0)
    verdicts = []
    for has_passed in [True] * passes + [False] * failures:
        history.add(has_passed, 1.0)
        verdicts.append(history.is_refuted)
    assert verdicts.index(True) == len(verdicts) - 1
