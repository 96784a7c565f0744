"""One layer of a DGMRF: a 3×3 filter whose log-determinant costs O(p).

The BLAST paper starts every weight from N(0, 0.01), which makes the layers' product G numerically singular in a way
that the log-determinant does not show. Here a filter starts near the identity, and its neighbour taps together stay
below the centre, so each layer is diagonally dominant and invertible.
"""

import math
from typing import Literal

import torch
from torch.nn import functional

Kind = Literal["plus", "seq", "mirrored"]
"""A filter's pattern of taps.

`plus` has the four nearest neighbours. `seq` has the four that follow in raster order, so its matrix is triangular.
`mirrored` is a symmetric `plus` with mirrored edges, which the cosine transform makes diagonal.
"""
MAX_TAPS = 0.98
"""The bound on the sum of the neighbour taps' magnitudes, as a share of the centre tap."""

# Row and column of each neighbour in the 3×3 filter.
_PLUS = ([1, 1, 0, 2], [0, 2, 1, 1])  # left, right, up, down
_SEQ = ([1, 2, 2, 2], [2, 0, 1, 2])


class Layer(torch.nn.Module):
    """A trainable 3×3 filter and its bias. `turn` picks one of the `seq` filter's eight orientations."""

    def __init__(self, kind: Kind, turn: int, intercept_shape: tuple[int, ...], generator: torch.Generator) -> None:
        super().__init__()
        self.kind, self._turn = kind, turn
        self.log_centre = torch.nn.Parameter(torch.zeros(()))
        self.sizes = torch.nn.Parameter(0.1 * torch.randn(4, generator=generator) - 1)
        self.signs = torch.nn.Parameter(0.1 * torch.randn(4, generator=generator) - 0.3)
        self.intercept = torch.nn.Parameter(torch.zeros(intercept_shape))

    def taps(self) -> torch.Tensor:
        """The four neighbour taps, as shares of the centre tap."""
        sizes = self.sizes[[0, 0, 2, 2]] if self.kind == "mirrored" else self.sizes
        # Opposite taps of a + filter share a sign, which keeps its eigenvalues real.
        signs = self.signs if self.kind == "seq" else self.signs[[0, 0, 2, 2]]
        return MAX_TAPS * functional.pad(sizes, (0, 1)).softmax(0)[:4] * signs.tanh()

    def kernel(self) -> torch.Tensor:
        kernel = torch.zeros(3, 3, dtype=self.sizes.dtype)
        kernel[1, 1] = 1
        kernel[_SEQ if self.kind == "seq" else _PLUS] = self.taps()
        if self.kind == "seq":
            kernel = torch.rot90(kernel.T if self._turn % 8 >= 4 else kernel, self._turn)
        return self.log_centre.exp() * kernel

    def forward(self, image: torch.Tensor) -> torch.Tensor:
        mode = "replicate" if self.kind == "mirrored" else "constant"
        padded = functional.pad(image.reshape(-1, 1, *image.shape[-2:]), (1, 1, 1, 1), mode=mode)
        return functional.conv2d(padded, self.kernel()[None, None]).reshape(image.shape) + self.intercept

    def log_det(self, shape: tuple[int, int]) -> torch.Tensor:
        """The log-determinant of the layer on an H × W image, in closed form.

        With centre tap c and neighbours u, v (up, down) and l, r (left, right), it is HW·log c for `seq`. For `plus`:

            Σᵢⱼ log(c + 2√(uv)·cos(πi/(H+1)) + 2√(lr)·cos(πj/(W+1)))

        For `mirrored` the two terms are 2u·cos(πi/H) and 2l·cos(πj/W), with i and j from 0.
        """
        total = shape[0] * shape[1] * self.log_centre
        if self.kind == "seq":
            return total
        left, right, up, down = self.taps()
        if self.kind == "mirrored":
            rows, columns = (torch.cos(math.pi * torch.arange(n, dtype=up.dtype) / n) for n in shape)
            vertical, horizontal = up, left
        else:
            # These cosines come in ± pairs, so the taps' sign drops out.
            rows, columns = (torch.cos(math.pi * torch.arange(1, n + 1, dtype=up.dtype) / (n + 1)) for n in shape)
            vertical, horizontal = (up * down + 1e-30).sqrt(), (left * right + 1e-30).sqrt()
        return total + torch.log1p(2 * vertical * rows[:, None] + 2 * horizontal * columns).sum()
