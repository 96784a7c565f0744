"""Algorithm 1 of the BLAST paper: fit a DGMRF to N reference images by maximising the ELBO with Adam.

    ELBO / N = ½·log det S − p·log γ + log det G − ½·E‖g(M)‖² − (Σⱼ E‖Xⱼ − M‖²) / (2Nγ²),   M ~ N(ν, S)

The Xⱼ are the images, of p pixels each, and γ² is their noise variance. M is the latent image, whose variational
posterior has mean ν and diagonal covariance S. g is the DGMRF's layers, and G their linear part.

All images share one ν, so they enter only through their mean and their variance about it, and a step costs O(p)
whatever N is. Unlike in the paper, images are standardised, and γ² and S start from the measured variance.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch.optim.adam import adam

from blast_agent.learning.progress import progress
from blast_training.prior.dgmrf import Dgmrf
from blast_training.prior.layers import Kind, Layer
from blast_training.settings import PriorSettings

MAX_STEPS, ROUND_STEPS = 1500, 50
CONVERGED_NATS = 0.002
"""Training stops when a round of `ROUND_STEPS` raises the ELBO by less than this per pixel."""
LEARNING_RATE, BATCH_PIXELS = 0.05, 4096


def _adam(parameters: list[torch.Tensor]) -> Callable[[torch.Tensor], None]:
    """A function that takes one step of Adam up a value. The class `Adam` would take seconds to import a compiler."""
    means, squares = ([torch.zeros_like(each) for each in parameters] for _ in range(2))
    counts = [torch.tensor(0.0) for _ in parameters]
    usual: dict[str, Any] = {"beta1": 0.9, "beta2": 0.999, "eps": 1e-8, "weight_decay": 0, "amsgrad": False}

    def climb(value: torch.Tensor) -> None:
        slopes = list(torch.autograd.grad(value, parameters))
        with torch.no_grad():
            adam(parameters, slopes, means, squares, [], counts, True, lr=LEARNING_RATE, maximize=True, **usual)

    return climb


def _train(objective: Callable[[], torch.Tensor], parameters: list[torch.Tensor]) -> tuple[float, ...]:
    """Climb until a round gains little, and return each round's mean."""
    climb, rounds = _adam(parameters), [-math.inf]
    with progress("Training the prior", MAX_STEPS) as advance:
        while len(rounds) <= MAX_STEPS // ROUND_STEPS:
            total = 0.0
            for _ in range(ROUND_STEPS):
                value = objective()
                climb(value)
                total += value.item()
            advance(ROUND_STEPS)
            rounds.append(total / ROUND_STEPS)
            if rounds[-1] - rounds[-2] < CONVERGED_NATS:
                break
    return tuple(rounds[1:])


def fit_dgmrf(mean: np.ndarray, variance: float, kind: Kind, settings: PriorSettings) -> Dgmrf:
    """Train a DGMRF. `mean` is the mean reference image, and `variance` a pixel's mean squared distance from it."""
    level, scale = float(mean.mean()), math.sqrt(float(mean.var()) + variance)
    target = torch.tensor((mean - level) / scale, dtype=torch.float32)
    shape, size, spread = (mean.shape[0], mean.shape[1]), mean.size, variance / scale**2

    generator = torch.Generator().manual_seed(settings.seed)
    intercept_shape = shape if settings.intercept == "image" else ()
    layers = [Layer(kind, turn, intercept_shape, generator) for turn in range(settings.layers)]
    network = torch.nn.Sequential(*layers)
    shift = torch.zeros(shape, requires_grad=True)  # ν − mean, in units of the noise
    log_s = torch.full(shape, math.log(spread / 2), requires_grad=True)
    log_gamma2 = torch.tensor(math.log(spread), requires_grad=True)

    def elbo_per_pixel() -> torch.Tensor:
        offset = math.sqrt(spread) * shift
        sample = target + offset + (log_s / 2).exp() * torch.randn(shape, generator=generator)
        misfit = spread + offset.square().mean() + log_s.exp().mean()
        log_det = sum(layer.log_det(shape) for layer in layers) / size
        return log_det + (log_s.mean() - log_gamma2 - network(sample).square().mean() - misfit / log_gamma2.exp()) / 2

    rounds = _train(elbo_per_pixel, [*network.parameters(), shift, log_s, log_gamma2])
    with torch.no_grad():
        return Dgmrf(
            shape=shape,
            kernels=np.array([layer.kernel().double().numpy() for layer in layers]),
            mirrored=kind == "mirrored",
            intercept=network(torch.zeros(shape)).double().numpy(),
            level=level,
            scale=scale,
            noise_variance=float(log_gamma2.exp()) * scale**2,
            elbo=rounds,
        )


def fit_noise(pictures: np.ndarray, kind: Kind, settings: PriorSettings) -> Dgmrf:
    """Train a DGMRF of which `pictures` are samples, with mean 0. Nothing is latent, so the ELBO is the likelihood."""
    shape, scale = (pictures.shape[1], pictures.shape[2]), float(pictures.std()) + 1e-12
    generator = torch.Generator().manual_seed(settings.seed)
    layers = [Layer(kind, turn, (), generator) for turn in range(settings.layers)]
    network, samples = torch.nn.Sequential(*layers), torch.tensor(pictures / scale, dtype=torch.float32)
    batch = max(BATCH_PIXELS // math.prod(shape), 1)

    def likelihood_per_pixel() -> torch.Tensor:
        chosen = samples[torch.randint(len(samples), (batch,), generator=generator)]
        return sum(layer.log_det(shape) for layer in layers) / math.prod(shape) - network(chosen).square().mean() / 2

    weights: list[torch.Tensor] = [each for name, each in network.named_parameters() if not name.endswith("intercept")]
    rounds = _train(likelihood_per_pixel, weights)
    kernels = np.array([layer.kernel().detach().double().numpy() for layer in layers])
    return Dgmrf(shape, kernels, kind == "mirrored", np.zeros(shape), 0.0, scale, 0.0, rounds)
