"""What a layer's `solve` returns."""

import dataclasses

from torch import Tensor


@dataclasses.dataclass(frozen=True)
class Solution:
    """A filtered image, with the statistics and maps that the scheme computed on the way."""

    image: Tensor
    """The result, as calling the layer gives it."""
    iterations: Tensor
    """The number of iterations that each sample took, shaped (N,)."""
    history: dict[str, Tensor] = dataclasses.field(default_factory=dict)
    """Statistics of each iteration, shaped (iterations, N) or (iterations, N, C). They are NaN once
    a sample has stopped, except that a linear solver repeats its last residual."""
    details: dict[str, Tensor] = dataclasses.field(default_factory=dict)
    """Other results of the scheme, by name, such as regions, maps and curves."""
