"""The local correlation and noise of a pair, on any backend."""

import functools
from collections.abc import Sequence

from torch import Tensor

from torchdiff.core.runtime import full_precision, is_checkpointed
from torchdiff.core.stencil import gaussian
from torchdiff.kernels.autograd import custom_autograd, in_pieces
from torchdiff.measure.pair import equations
from torchdiff.measure.pair.equations import Window
from torchdiff.measure.pair.halves import Pair

_PIECE = 2**22  # voxels


def local_moments(
    first: Tensor, second: Tensor, valid: Tensor | None, window: Window, backend: str
) -> Sequence[Tensor]:
    """`equations.local_moments` on any resolved backend."""
    plain = functools.partial(equations.local_moments, window=window, backend=backend)
    if is_checkpointed(backend):
        return in_pieces(plain, window.radius, _PIECE, first, second, valid)
    if backend != "fused":
        return plain(first, second, valid)
    from torchdiff.measure.pair.cpu import fused_moments

    fused = functools.partial(fused_moments, window)
    return custom_autograd(fused, plain, window.radius, first, second, valid)


def similarity(pair: Pair, backend: str) -> tuple[Tensor, Tensor]:
    """The local correlation C, before it is cut off at 0, and the local noise variance V.

    They are taken once: recomputed from the solution, they never settle.
    """
    axes = pair.mean.axes
    sigma, radius = (1.0, 2) if len(axes) == 3 else (2.0, 4)
    window = Window(axes, gaussian(sigma, radius), radius)
    first, second = pair.apart
    with full_precision(first):
        correlation, variance = local_moments(first, second, pair.valid, window, backend)
    return correlation, variance


def maps_of(pair: Pair, correlation: Tensor, variance: Tensor) -> dict[str, Tensor]:
    return {"correlation": correlation.clamp_min(0), "variance": variance * pair.unit**2}
