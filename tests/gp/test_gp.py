"""The GP against scikit-learn and finite differences."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, DotProduct, Matern

from gpmotion.gp.fit import fit, negative_log_likelihood
from gpmotion.gp.posterior import Posterior

RNG = np.random.default_rng(0)
INPUTS = RNG.normal(size=(20, 3)) * [1, 0.5, 2]
TARGETS = np.c_[np.sin(INPUTS[:, 0]) + 3, 2 * INPUTS[:, 1] - INPUTS[:, 2]]
NOISE = np.array([0.05, 0.1])


def peer(length_scales, amplitude, slope, noise, targets):
    kernel = ConstantKernel(amplitude**2) * Matern(length_scales, nu=1.5)
    if slope:
        kernel += ConstantKernel(slope**2) * DotProduct(1.0)
    return GaussianProcessRegressor(kernel, alpha=noise**2, optimizer=None).fit(INPUTS, targets)


@pytest.mark.parametrize("linear", [False, True])
def test_posterior_matches_scikit_learn(linear):
    gp = fit(INPUTS, TARGETS, NOISE, linear=linear)
    queries = np.r_[INPUTS[:2], np.random.default_rng(1).normal(size=(8, 3)) * 3, [[1e4, 0, 0]]]
    mean, variance = np.moveaxis(np.array(list(map(Posterior(gp), queries))), 1, 0)
    for j, offset in enumerate(TARGETS.mean(axis=0)):
        regressor = peer(gp.length_scales[j], gp.amplitude[j], gp.slope[j], NOISE[j], TARGETS[:, j] - offset)
        expected_mean, expected_sd = regressor.predict(queries, return_std=True)
        np.testing.assert_allclose(mean[:, j], expected_mean + offset, rtol=1e-7, atol=1e-7)
        np.testing.assert_allclose(variance[:, j], expected_sd**2, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("slope", [0.0, 1.5])
def test_likelihood_matches_scikit_learn_and_its_gradient_finite_differences(slope):
    parameters = np.log([0.8, 2.0, 3.0, 1.3])
    arguments = (INPUTS, TARGETS[:, 0], 0.1, slope)
    value, gradient = negative_log_likelihood(parameters, *arguments)
    expected = peer(np.exp(parameters[:3]), 1.3, slope, 0.1, TARGETS[:, 0]).log_marginal_likelihood_value_
    assert value == pytest.approx(-expected, rel=1e-9)
    numerical = approx_fprime(parameters, lambda each: negative_log_likelihood(each, *arguments)[0], 1e-7)
    np.testing.assert_allclose(gradient, numerical, rtol=1e-4, atol=1e-4)


def test_irrelevant_inputs_get_long_length_scales():
    scales = fit(INPUTS, TARGETS[:, :1], NOISE[:1], linear=False).length_scales[0]
    assert scales[1:].min() > 5 * scales[0]


def test_the_linear_term_extrapolates_while_the_variance_grows():
    posterior = Posterior(fit(INPUTS, TARGETS[:, 1:], NOISE[1:], linear=True))
    means, variances = zip(*(posterior(np.array([0, reach, 0.0])) for reach in (0, 3, 9)), strict=True)
    np.testing.assert_allclose(np.ravel(means), [0, 6, 18], atol=0.2)
    assert np.all(np.diff(np.ravel(variances)) > 0)


def test_the_linear_term_extrapolates_along_an_input_far_smaller_than_the_others():
    """Bins hold only two levels of hysteresis, through which a saturating curve would pass as well."""
    inputs = np.c_[np.repeat(np.linspace(-2, 6, 10), 2), np.tile([-0.2, 0.2], 10)]
    gp = fit(inputs, inputs * [1, 2], np.array([0.05, 0.05]), linear=True, n_paired=2)
    assert Posterior(gp)(np.array([3.0, 0.7]))[0] == pytest.approx([3, 1.4], abs=0.1)
