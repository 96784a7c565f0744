"""The paper's recursion in the eigenbasis, against its equations as printed."""

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from blast_agent import InputError, Monitor
from blast_training.export import write_bundle
from tests.support.training import train

SHAPE = (5, 6)


def dense_posteriors(frames, mu0, q0, sigma2, hazard):
    """Algorithm 2, literally: a matrix inverse for every run length, and no window."""
    frames, eye = frames.reshape(len(frames), -1), np.eye(len(mu0))
    joint, result = None, []
    for t, x in enumerate(frames):
        predictive = []
        for r in range(t + 1):
            mu, q = mu0, q0
            for earlier in frames[t - r : t]:
                mu, q = np.linalg.solve(eye / sigma2 + q, earlier / sigma2 + q @ mu), eye / sigma2 + q
            predictive.append(multivariate_normal(mu, np.linalg.inv(q) + sigma2 * eye).logpdf(x))
        if t == 0:
            joint = np.array(predictive)
        else:
            h = np.array([hazard(r + 1) for r in range(t)])
            joint = np.append(logsumexp(joint + np.log(h)), joint + np.log1p(-h)) + predictive
        result.append(np.exp(joint - logsumexp(joint)))
    return result


@pytest.fixture(scope="module")
def footage():
    rng = np.random.default_rng(0)
    frames = 50 + rng.normal(0, 1, SHAPE).cumsum(axis=1) + rng.normal(0, 1, (130, *SHAPE))
    frames[42:, :3] += 1.5
    return frames[:30], frames[30:]


@pytest.fixture(scope="module", params=[{}, {"basis": "dense"}, {"filter": "seq", "intercept": "image"}], ids=str)
def paper(request, footage):
    return train(footage[0], fps=1, model="paper", window=30, **request.param)


def test_the_noise_variance_is_that_of_the_frames_whatever_the_pictures_contrast():
    frames = np.random.default_rng(0).normal(0, 2, (30, 12, 12))
    frames[:, 3:9, 3:9] += 40
    assert train(frames, fps=1, model="paper").arrays["sigma2"] == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("suffix", [".npz", ".onnx"])
@pytest.mark.parametrize("hazard", [None, 0.3, lambda tau: 1 / (1 + tau), [0.01, 0.5, 0.1]])
def test_the_posterior_equals_the_dense_one_while_t_is_under_r(paper, footage, tmp_path, suffix, hazard):
    write_bundle(paper, tmp_path / "stored.npz")
    write_bundle(paper, tmp_path / f"b{suffix}")
    with np.load(tmp_path / "stored.npz") as stored:
        mu0, p, d, sigma2 = (stored[name] for name in ("mu0", "P", "D", "sigma2"))
    table = hazard if isinstance(hazard, list) else [hazard or 1 / 20]
    h = hazard if callable(hazard) else lambda tau: table[min(tau, len(table)) - 1]
    expected = dense_posteriors(footage[1][:24], mu0, p @ np.diag(d) @ p.T, sigma2, h)

    monitor = Monitor.load(tmp_path / f"b{suffix}", hazard=hazard)
    for t, frame in enumerate(footage[1][:24]):
        reading = monitor.update(frame, t)
        np.testing.assert_allclose(reading.posterior, np.pad(expected[t], (0, 30 - t)), atol=1e-9)
        assert reading.map_run_length == expected[t].argmax()
    assert any(0.05 < each.max() < 0.95 for each in expected), "the comparison needs an undecided posterior"


def test_un_blast_is_the_same_recursion_with_independent_pixels(footage):
    bundle = train(footage[0], fps=1, model="unstructured")
    arrays, monitor = bundle.arrays, Monitor(bundle)
    expected = dense_posteriors(footage[1][:16], arrays["mu0"], np.diag(arrays["D"]), arrays["sigma2"], lambda _: 0.05)
    for frame, dense in zip(footage[1], expected, strict=False):
        np.testing.assert_allclose(monitor.update(frame).posterior[: len(dense)], dense, atol=1e-9)


def test_the_window_forces_no_change_at_r(paper, footage):
    monitor = Monitor(paper)
    lengths = [monitor.update(frame).map_run_length for frame in footage[1][12:]]
    assert lengths[30:] == [30] * (len(lengths) - 30)


def test_single_precision_in_small_blocks_agrees_with_double(paper, footage, monkeypatch):
    arrays = {name: a.astype(np.float32) if a.ndim and name != "hazard" else a for name, a in paper.arrays.items()}
    double = Monitor(paper)
    monkeypatch.setattr("blast_agent.model.paper.BLOCK_BYTES", 900)
    single = Monitor(type(paper).of(paper.manifest, arrays))
    for frame in footage[1]:
        np.testing.assert_allclose(single.update(frame).posterior, double.update(frame).posterior, atol=1e-3)


@pytest.mark.parametrize("hazard", [-0.1, 2, [], float("nan")])
def test_an_impossible_hazard_is_refused(paper, hazard):
    with pytest.raises(InputError, match="hazard"):
        Monitor(paper, hazard)
