"""`ThetaEstimator` finds θ, and knows how well."""

import numpy as np
import pytest
from support.common import FLAGSHIP, FOG, RANDOM, SCATTERED

from evaluate.leaderboard.estimator import watch
from swarm_gym import ThetaEstimator, load_scenario
from swarm_gym.benchmark import record_episode, theta_set

SMALL_ID = "SwarmDefenseSmall-v0"


def after(env_id, steps, **which):
    episode, estimator = record_episode("cage", env_id, **which), ThetaEstimator(env_id)
    for step in range(steps):
        estimator.update(episode.vector[step], episode.controls[step], episode.vector[step + 1])
    return estimator


def test_it_recovers_theta_from_observations():
    (theta,) = theta_set(FLAGSHIP, "validation", 1)
    assert after(FLAGSHIP, 20, theta=theta).mean == pytest.approx(theta, rel=0.02)


def test_it_estimates_only_what_is_hidden():
    assert list(ThetaEstimator(SCATTERED).mean) == list(load_scenario().prior)
    assert list(ThetaEstimator(FOG).mean) == list(load_scenario(FOG).prior)


@pytest.mark.parametrize("steps", [0, 3, 15])
@pytest.mark.parametrize("env_id", [SMALL_ID, RANDOM, FOG])
def test_samples_lie_in_the_prior_with_the_covariance_that_it_states(env_id, steps):
    estimator, prior = after(env_id, steps, episode=0), load_scenario(env_id).prior
    samples = estimator.sample(4096, seed=0)
    low, high = np.array([(each.low, each.high) for each in prior.values()]).T
    assert samples.shape == (4096, len(prior))
    assert ((low <= samples) & (samples <= high)).all()
    assert samples.std(0) == pytest.approx(np.sqrt(np.diag(estimator.covariance)), rel=0.1)
    np.testing.assert_array_equal(samples, estimator.sample(4096, seed=0))


@pytest.mark.slow
@pytest.mark.parametrize("env_id", [SMALL_ID, FLAGSHIP, RANDOM, "SwarmDefenseBoids-v0", FOG])
def test_its_region_holds_the_true_theta_and_shrinks(env_id):
    found = watch(env_id, "cage", 16 if env_id == FOG else 40)
    assert np.mean(found["coverage"]) >= 0.9
    assert found["width"][-1] < (0.9 if env_id == FOG else 0.3)


@pytest.mark.slow
@pytest.mark.parametrize("env_id", [SMALL_ID, FLAGSHIP, RANDOM, "SwarmDefenseBoids-v0"])
def test_each_deviation_holds_its_true_value(env_id):
    held = []
    for index in range(40):
        episode, estimator = record_episode("cage", env_id, episode=index), ThetaEstimator(env_id)
        for step in range(20):
            estimator.update(episode.vector[step], episode.controls[step], episode.vector[step + 1])
            mean, deviation = estimator.mean, estimator.deviation
            held.append([abs(mean[k] - episode.theta[k]) <= 2 * deviation[k] for k in mean])
    assert np.mean(held, 0).min() >= 0.9
