"""The DGMRF's shortcuts against dense linear algebra."""

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import torch

from blast_agent.learning.noise import cosine_waves
from blast_training.prior import elbo
from blast_training.prior.layers import Layer
from blast_training.settings import PriorSettings

SHAPE = (6, 7)
SIZE = SHAPE[0] * SHAPE[1]


@pytest.mark.parametrize(("kind", "turn"), [("plus", 0), ("mirrored", 0), *(("seq", turn) for turn in range(8))])
@pytest.mark.parametrize("seed", range(3))
def test_the_log_determinant_equals_the_dense_one(kind, turn, seed):
    generator = torch.Generator().manual_seed(seed)
    layer = Layer(kind, turn, (), generator).double()
    with torch.no_grad():
        for parameter in (layer.log_centre, layer.sizes, layer.signs):
            parameter += 2 * torch.randn(parameter.shape, generator=generator)
        dense = torch.stack([layer(unit.reshape(SHAPE)).ravel() for unit in torch.eye(SIZE).double()])
        sign, log_det = np.linalg.slogdet(dense.numpy())
        assert (sign, float(layer.log_det(SHAPE))) == (1, pytest.approx(log_det, abs=1e-9))
    assert np.linalg.cond(dense.numpy()) < 200


@pytest.fixture(scope="module", params=["plus", "seq", "mirrored"])
def dgmrf(request):
    mean = 100 + np.random.default_rng(0).normal(0, 5, SHAPE).cumsum(axis=0).cumsum(axis=1)
    return elbo.fit_dgmrf(mean, 4.0, request.param, PriorSettings(layers=2))


def dense_g(dgmrf):
    """By filtering each unit image, as the network does."""
    images = np.eye(SIZE).reshape(SIZE, *SHAPE)
    for kernel in dgmrf.kernels:
        images = scipy.ndimage.correlate(images, kernel[None], mode="nearest" if dgmrf.mirrored else "constant")
    return images.reshape(SIZE, SIZE).T / dgmrf.scale


def test_p_d_and_mu0_are_those_of_the_dense_precision(dgmrf):
    g, (d, p) = dense_g(dgmrf), dgmrf.eigenpairs()
    np.testing.assert_allclose(p @ np.diag(d) @ p.T, g.T @ g, atol=1e-12)
    np.testing.assert_allclose(g @ (dgmrf.mean() - dgmrf.level), -dgmrf.intercept.ravel(), atol=1e-9)
    np.testing.assert_allclose(dgmrf.covariance_times(g.T @ g), np.eye(SIZE), atol=1e-7)


def test_only_the_mirrored_prior_is_diagonal_in_the_cosine_basis(dgmrf):
    waves, g = np.kron(cosine_waves(6, 6), cosine_waves(7, 7)), dense_g(dgmrf)
    np.testing.assert_allclose(cosine_waves(6, 6), scipy.fft.dct(np.eye(6), axis=0, norm="ortho"), atol=1e-12)
    turned = waves @ g.T @ g @ waves.T
    assert np.allclose(turned, np.diag(dgmrf.cosine_spectrum().ravel()), atol=1e-10) == dgmrf.mirrored


def test_training_converges_learns_the_noise_and_prefers_smooth_images(dgmrf):
    assert 2 < len(dgmrf.elbo) < elbo.MAX_STEPS / elbo.ROUND_STEPS
    assert dgmrf.elbo[-1] > dgmrf.elbo[0]
    assert 4 < dgmrf.noise_variance < 20
    smooth, rough = np.ones(SIZE), (-1.0) ** np.indices(SHAPE).sum(axis=0).ravel()
    assert np.linalg.norm(dense_g(dgmrf) @ smooth) < np.linalg.norm(dense_g(dgmrf) @ rough) / 2
