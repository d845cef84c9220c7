"""The operational filter of Palma, Cappabianco, Ide and Miranda."""

import dataclasses
import functools
import math

import torch
from torch import Tensor

from torchdiff.core.arcs import neighbourhood, total_weight
from torchdiff.core.checks import Scalar, check_choice, check_range
from torchdiff.core.disk import DiskVolume, Slab
from torchdiff.core.edge_stop import EDGE_STOPS, conductance
from torchdiff.core.explicit import Network, Step
from torchdiff.core.image import Image, Spacing, admit, keep, per_channel, scalar
from torchdiff.core.layer import Layer, Learn, Solution
from torchdiff.core.ranges import Fraction, Positive, Range
from torchdiff.core.runtime import choose_backend, full_precision
from torchdiff.kernels.explicit import advance
from torchdiff.measure.noise import Sigma, noise_level
from torchdiff.schemes.iteration import iterate, stacked, step_on_disk

_MOST_DECAY = 0.95
_MOST_STEPS = 100


def operational_diffusion(
    x: Tensor,
    *,
    aggressiveness: Scalar = 1.0,
    edge_stop: str = "tukey",
    decay: Scalar | str = 0.5,
    strength: Scalar = 1.0,
    spacing: Spacing = None,
    mask: Tensor | None = None,
    sigma: Sigma | None = None,
    backend: str = "auto",
) -> Tensor:
    """`OperationalDiffusion` as a function."""
    _check(aggressiveness, edge_stop, decay, strength)
    image = admit(x, spacing, mask)
    return _solve(image, sigma, backend, False, aggressiveness, edge_stop, decay, strength).image


class OperationalDiffusion(Layer):
    """Diffusion that finds its threshold, and when to stop, from the image's own regions.

    gamma_F is the least gamma that quietens a flat region, and gamma_E the largest that spares
    the strongest edges. The first step takes gamma_F if that is the smaller, and otherwise

        gamma = gamma_E + aggressiveness * (gamma_F - gamma_E)

    Then gamma decays, and steps go on while it is above gamma_E / 7. Channels are independent.

    Args:
        aggressiveness: The paper's c, from 0 (spare the edges) to 1 (remove the noise). It
            matters only where the noise is too strong for both.
        edge_stop: ``"tukey"``, ``"exponential"`` or ``"rational"``.
        decay: What gamma is multiplied by after each step, at most 0.95; raise it to take more
            steps. ``"paper"`` is the paper's own, slower rate.
        strength: Multiplies every threshold, without changing the number of steps.
        learn: Any of ``"aggressiveness"``, ``"decay"`` and ``"strength"``, or True.
        backend: ``"auto"``, ``"fused"``, ``"shift"`` or ``"conv"``. The searches run on the CPU.

    >>> from torchdiff.phantoms import add_noise, tissue_phantom
    >>> clean = tissue_phantom((96, 128))
    >>> bool((OperationalDiffusion()(add_noise(clean, 5.0, seed=0)) - clean).std() < 3)
    True
    """

    def __init__(
        self,
        *,
        aggressiveness: Scalar = 1.0,
        edge_stop: str = "tukey",
        decay: Scalar | str = 0.5,
        strength: Scalar = 1.0,
        learn: Learn = (),
        backend: str = "auto",
    ) -> None:
        _check(aggressiveness, edge_stop, decay, strength)
        options = {
            "aggressiveness": aggressiveness, "edge_stop": edge_stop, "decay": decay,
            "strength": strength,
        }  # fmt: skip
        ranges: dict[str, Range] = {"aggressiveness": Fraction(), "strength": Positive()}
        if not isinstance(decay, str):
            ranges["decay"] = Fraction(_MOST_DECAY)
        super().__init__(options, ranges, learn, backend)

    @property
    def _follows_noise(self) -> bool:
        return True

    def forward(
        self, x: Tensor, *, spacing: Spacing = None, mask: Tensor | None = None,
        sigma: Sigma | None = None,
    ) -> Tensor:  # fmt: skip
        """Filter x. `sigma` tells air from tissue, and stands in where no flat region is found."""
        return _solve(admit(x, spacing, mask), sigma, self.backend, False, **self._values()).image

    def solve(
        self, x: Tensor, *, spacing: Spacing = None, mask: Tensor | None = None,
        sigma: Sigma | None = None,
    ) -> Solution:  # fmt: skip
        """As a call, with ``gamma`` and ``threshold`` in the history.

        The details are ``edge_region``, ``planar_region``, ``edge_gamma``, ``planar_gamma``, and
        the curves ``edge_deviation`` and ``planar_deviation`` against ``gammas``.
        """
        return _solve(admit(x, spacing, mask), sigma, self.backend, True, **self._values())

    def _solve_on_disk(
        self, volume: DiskVolume, spacing: Spacing, sigma: Tensor
    ) -> dict[str, Tensor]:
        """As `solve`, with the regions of blocks from all over the volume; returns the history."""
        sample = admit(volume.sample(48), spacing)
        found = _solve(sample, sigma.median(), self.backend, False, **self._values())
        network = _network(sample, self._value("edge_stop"))
        time_step = 1 / (1 + total_weight(network.arcs))

        def step(threshold: float, slab: Slab) -> Tensor:
            image = admit(slab.current, spacing)
            backend = choose_backend(self.backend, image.values)
            return advance(image, image.values, threshold, [Step(1.0, time_step)], network, backend)

        return stacked(
            [
                step_on_disk(volume, 1, functools.partial(step, float(threshold)))
                | {"threshold": threshold}
                for threshold in found.history["threshold"]
            ]
        )


def _network(image: Image, edge_stop: str) -> Network:
    """Arcs are weighted by 1 / h^2, but the paper's g takes the raw difference."""
    arcs = neighbourhood(image.lengths, len(image.lengths))
    return Network(tuple(arc._replace(length=1.0) for arc in arcs), edge_stop, coupled=False)


def _check(aggressiveness: Scalar, edge_stop: str, decay: Scalar | str, strength: Scalar) -> None:
    check_range("aggressiveness", aggressiveness, zero=True, most=1)
    check_choice("edge_stop", edge_stop, EDGE_STOPS)
    check_range("strength", strength)
    if isinstance(decay, str):
        check_choice("decay", decay, ["paper"])
    else:
        check_range("decay", decay, zero=True, most=_MOST_DECAY)


def _solve(
    image: Image, sigma: Sigma | None, backend: str, curves: bool, aggressiveness: Scalar,
    edge_stop: str, decay: Scalar | str, strength: Scalar,
) -> Solution:  # fmt: skip
    u, frugal, backend = image.values, backend == "auto", choose_backend(backend, image.values)
    network = _network(image, edge_stop)
    arcs = network.arcs
    if not len(u):
        return Solution(u.clone().to(image.dtype), u.new_zeros(0, dtype=torch.long))
    time_step, peak = 1 / (1 + total_weight(arcs)), EDGE_STOPS[edge_stop].peak
    if isinstance(decay, str):  # equations 6 to 8
        at_peak = float(conductance(edge_stop, torch.tensor(peak**2)))
        decay = min(1 - 0.25 * at_peak * 2 * len(arcs) * time_step, _MOST_DECAY)

    with full_precision(u):
        details = _surveys(image, sigma, network, curves)
    edge, planar = details["edge_gamma"], details["planar_gamma"]
    gammas = [planar.minimum(edge + scalar(aggressiveness, u) * (planar - edge))]
    counts = torch.ones_like(edge, dtype=torch.long)
    while len(gammas) < _MOST_STEPS:
        going = (following := gammas[-1] * scalar(decay, u)) > edge / 7
        if not going.any():
            break
        gammas.append(following)
        counts += going

    def step(index: int, now: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        threshold, going = gammas[index] * (scalar(strength, u) / peak), counts > index
        scale = per_channel("kappa", threshold, u)
        new = advance(
            Image(now, *image[1:]),
            u,
            scale,
            [Step(1.0, time_step)],
            network,
            backend,
            frugal=frugal,
        )
        new = new if going.all() else new.where(going.reshape(scale.shape), now)
        figures = {"gamma": gammas[index], "threshold": threshold}
        return new, {name: value.where(going, math.nan) for name, value in figures.items()}

    with full_precision(u):
        solution = iterate(image, step, len(gammas), counts.amax(1))
    return dataclasses.replace(solution, details=details)


@torch.no_grad()
def _surveys(
    image: Image, sigma: Sigma | None, network: Network, curves: bool
) -> dict[str, Tensor]:
    from torchdiff.measure.search import Survey, survey  # SciPy's filters are slow to import

    u = image.values
    levels = noise_level(image, sigma).flatten(2).median(2).values.expand(u.shape[:2])
    channels = (keep(image.valid(), u, math.nan), image.tissue(), levels)
    found = [
        survey(values, tissue, image.lengths, float(level), network, curves)
        for values, tissue, level in zip(
            *[t.flatten(0, 1).numpy(force=True) for t in channels], strict=True
        )
    ]
    stacked = (torch.stack(parts).unflatten(0, u.shape[:2]) for parts in zip(*found, strict=True))
    return {
        name: value.to(u) if value.is_floating_point() else value.to(u.device)
        for name, value in zip(Survey._fields, stacked, strict=True)
    }
