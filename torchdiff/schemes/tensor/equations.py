"""Steps of du/dt = div(D grad u) with one D, as tensor operations. Images have three spatial axes.

Each voxel's D is a sum of weight * e e^T over six lattice offsets e, with no negative weight
(Fehrenbach and Mirebeau 2014). The voxel has an arc to its neighbour at each of +e and -e.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdiff.core.checks import Scalar
from torchdiff.core.image import keep
from torchdiff.core.runtime import concrete, eager, recomputed_if_eager
from torchdiff.core.stencil import gaussian, line
from torchdiff.kernels.autograd import in_pieces
from torchdiff.schemes.tensor import algebra
from torchdiff.schemes.tensor.algebra import BASE, Simplex, Symmetric
from torchdiff.solvers.slopes import Slopes

PRODUCTS = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))
_RADIUS = 2.5  # standard deviations
_PIECE = 2**21  # voxels; the gradient of D needs about 1,000 bytes for each


class Form(NamedTuple):
    mode: str
    inverse: tuple[float, ...]
    """1 / h along z, y and x; 0 for an axis without flux."""
    presmooth: float
    window: float
    alpha: float

    def taps(self, width: float) -> list[tuple[float, ...]]:
        """A Gaussian along each axis."""
        widths = [width * factor for factor in self.inverse]
        return [gaussian(w, math.ceil(_RADIUS * w)) if w > 0.2 else (1.0,) for w in widths]

    def gain(self) -> float:
        """The standard deviation of a presmoothed slope along the finest axis, for unit white
        noise.
        """
        taps = self.taps(self.presmooth)
        finest = taps.pop(self.inverse.index(max(self.inverse)))
        slope = [(a - b) / 2 for a, b in zip((*finest, 0, 0), (0, 0, *finest), strict=True)]
        return math.sqrt(math.prod([sum([w * w for w in each]) for each in (slope, *taps)]))


class Arcs(NamedTuple):
    """The twelve arcs of each voxel, each shaped (N, C, voxels). A closed one has weight 0."""

    ends: Sequence[Tensor]
    weights: Sequence[Tensor]


def blur(x: Tensor, taps: Sequence[Sequence[float]], backend: str) -> Tensor:
    """A separable blur. At a border, the weights that lie inside are scaled to sum to 1."""
    for axis, weights in enumerate(taps):
        if len(weights) > 1:
            stencil, padding = line(weights, axis, 3), [0, 0] * (2 - axis) + [len(weights) // 2] * 2
            inside = x.new_ones([x.shape[d] if d == axis + 2 else 1 for d in range(5)])
            x = stencil.gather(F.pad(x, padding), backend) / stencil.gather(
                F.pad(inside, padding), backend
            )
    return x


def within(blurred: Tensor, fraction: Tensor | None, valid: Tensor | None) -> Tensor:
    """A masked blur: the blurred valid values, divided by the blurred mask."""
    return blurred if fraction is None else keep(valid, blurred / keep(valid, fraction, 1.0))


def structure(u: Tensor, valid: Tensor | None, form: Form, backend: str) -> Symmetric:
    def mean(x: Tensor, width: float) -> Tensor:
        """The masked blur of x, which may have one more axis in front."""
        fraction = None if valid is None else blur(valid.to(x), form.taps(width), backend)
        blurred = blur(x.flatten(0, -5), form.taps(width), backend)
        return within(blurred.reshape(x.shape), fraction, valid)

    smooth, slopes = mean(u, form.presmooth), Slopes(valid, backend)
    gradient = [
        slopes.central(smooth, axis) * factor if factor else torch.zeros_like(u)
        for axis, factor in enumerate(form.inverse)
    ]
    products = torch.stack([gradient[a] * gradient[b] for a, b in PRODUCTS])
    zz, yy, xx, zy, zx, yx = mean(products, form.window).unbind()
    return zz, yy, xx, zy, zx, yx


def diffusion_tensor(j: Symmetric, threshold: Tensor, form: Form) -> Symmetric:
    j = algebra.in_thresholds(j, threshold * form.gain())
    rule = algebra.edge_enhancing if form.mode == "edge" else algebra.coherence_enhancing
    z, y, x = (float(factor > 0) for factor in form.inverse)
    return rule(j, form.alpha, z, y, x)


def decomposed(d: Symmetric, inverse: Sequence[float]) -> Simplex:
    simplex = algebra.first_simplex(d, inverse[0], inverse[1], inverse[2])
    elongation = max(inverse) / min([factor for factor in inverse if factor])
    for _ in range(min(math.ceil(algebra.SWEEPS * elongation), algebra.MOST_SWEEPS)):
        if concrete(d[0]) and not any((-weight > algebra.OBTUSE).any() for weight in simplex[:6]):
            break
        simplex = algebra.swept(simplex)
    return simplex


def arcs_of(
    simplex: Sequence[Tensor], valid: Tensor | None, inverse: Sequence[float], size: Scalar
) -> Arcs:
    """The arcs of each voxel's simplex, with the time step `size` in their weights."""
    ends, weights = [], []
    edges = itertools.combinations([corner.detach() for corner in simplex[6:]], 2)
    for weight, (a, b) in zip(simplex[:6], edges, strict=True):
        half = weight.relu().flatten(2) * (size / 2)
        for code in (b - a, a - b):
            end, is_open = _follow(code.long(), valid, inverse)
            ends.append(end)
            weights.append(keep(is_open, half))
    # Arcs go as separate arguments, since a list of them would be held for the gradient.
    return Arcs(ends, recomputed_if_eager(_limited, *ends, *weights))


def _follow(code: Tensor, valid: Tensor | None, inverse: Sequence[float]) -> tuple[Tensor, Tensor]:
    """Where each voxel's offset leads, as a flat index, and whether that arc is open."""
    code = code + (BASE // 2) * (BASE * BASE + BASE + 1)
    end, is_open = torch.zeros_like(code), torch.ones_like(code, dtype=torch.bool)
    for axis, length in enumerate(code.shape[2:]):
        offset = code // BASE ** (2 - axis) % BASE - BASE // 2
        place = offset + torch.arange(length, device=code.device).reshape(-1, *[1] * (2 - axis))
        is_open = is_open & ((place >= 0) & (place < length) if inverse[axis] else offset == 0)
        end = end * length + place
    end, is_open = end.where(is_open, 0).flatten(2), is_open.flatten(2)
    if valid is not None:
        inside = valid.expand_as(code).flatten(2)
        is_open = is_open & inside & inside.gather(2, end)
    return end, is_open


def _limited(*arcs: Tensor) -> list[Tensor]:
    """The arc weights, scaled down where those that meet at a voxel would sum to more than 1."""
    ends, weights = arcs[:12], arcs[12:]
    load = torch.zeros_like(weights[0])
    for end, weight in zip(ends, weights, strict=True):
        load = (load + weight).scatter_add(2, end, weight)
    load = load.clamp_min(1.0)
    return [w / load.maximum(load.gather(2, end)) for end, w in zip(ends, weights, strict=True)]


def _step(u: Tensor, *arcs: Tensor) -> Tensor:
    moved = u
    for end, weight in zip(arcs[:12], arcs[12:], strict=True):
        flux = weight * (u.gather(2, end) - u)
        moved = (moved + flux).scatter_add(2, end, -flux)
    return moved


def along(u: Tensor, arcs: Arcs, steps: int) -> Tensor:
    flat = u.flatten(2)
    for _ in range(steps):
        flat = recomputed_if_eager(_step, flat, *arcs.ends, *arcs.weights)
    return flat.reshape(u.shape)


def advance(
    form: Form,
    steps: int,
    backend: str,
    x: Tensor,
    valid: Tensor | None,
    threshold: Tensor,
    size: Scalar,
) -> list[Tensor]:
    def simplex_of(u: Tensor, valid: Tensor | None, threshold: Tensor) -> Simplex:
        d = diffusion_tensor(structure(u, valid, form, backend), threshold, form)
        return decomposed(d, form.inverse)

    u = keep(valid, x)
    if eager():
        halo = 1 + sum([len(form.taps(width)[0]) // 2 for width in (form.presmooth, form.window)])
        simplex = in_pieces(simplex_of, halo, _PIECE, u, valid, threshold)
    else:
        simplex = simplex_of(u, valid, threshold)
    arcs = arcs_of(simplex, valid, form.inverse, size)
    del simplex
    return [keep(valid, along(u, arcs, steps), x)]
