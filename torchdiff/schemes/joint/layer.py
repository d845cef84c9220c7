"""`JointDiffusion` and its function."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchdiff.core.checks import Scalar
from torchdiff.core.image import Image, Spacing, checked_image, keep
from torchdiff.core.interface import CallDefaults, Filter, Footprint, Traits
from torchdiff.core.ranges import Positive
from torchdiff.core.solution import Solution
from torchdiff.layers.base import Layer
from torchdiff.layers.call import checked_call
from torchdiff.layers.options import Learn
from torchdiff.measure.noise.estimates import Sigma
from torchdiff.measure.noise.series import SeriesNoise
from torchdiff.schemes.joint import run
from torchdiff.schemes.joint.run import Options
from torchdiff.solvers.stack import Stack, TensorStack


@checked_call
def joint_diffusion(
    x: Tensor,
    *,
    layer: Filter | None = None,
    strength: Scalar = 1.0,
    spacing: Spacing = None,
    mask: Tensor | None = None,
    sigma: Sigma | None = None,
    backend: str = "auto",
) -> Tensor:
    """`JointDiffusion` as a function."""
    device = checked_image(x).values.device
    options = Options(_default(backend).to(device) if layer is None else layer, strength)
    options.check()
    image = checked_image(x, *options.layer.screened(x, spacing, mask))
    return _solve(image, sigma, options).image


class JointDiffusion(Layer):
    """Denoise a series, such as a diffusion scan or fMRI, whose volumes are the channels.

    The volumes are rotated to their principal components. That leaves independent noise as it was,
    and gathers the signal into a few images of high contrast. `layer` filters each component, and
    any time course that it removed, but that stands out from the noise in a small window, is added
    back. The noise map comes from the series itself, by the Marchenko-Pastur law.

    A voxel that is masked, padding or not finite in one volume is left as it is in all of them. A
    `sigma` may differ between volumes, but only by a factor for each. The details of `solve` are
    the noise's map, ``sigma``, and each volume's factor on it, ``levels``.

    Args:
        layer: The filter for each component: any layer of single images, which may learn values of
            its own. By default ``pretrained("mri")``.
        strength: Multiplies that layer's threshold; raise it to smooth more.
        spacing: The voxel size along each axis, for calls that give none.
        sigma: The noise's standard deviation, for calls that give none. By default it is estimated.
        learn: ``"strength"``, or True.
        backend: The default layer's backend. A layer that you give keeps its own.

    Examples:
        >>> import torch
        >>> noise = torch.randn(1, 12, 32, 32, generator=torch.Generator().manual_seed(0))
        >>> solution = JointDiffusion().solve(100 + 5 * noise)
        >>> round(solution.details["sigma"].mean().item()), bool(solution.image.std() < 1.5)
        (5, True)
    """

    _Options = Options

    def __init__(
        self,
        layer: Filter | None = None,
        *,
        strength: Scalar = 1.0,
        spacing: Spacing = None,
        sigma: Sigma | None = None,
        learn: Learn = (),
        backend: str = "auto",
    ) -> None:
        options = Options(_default(backend) if layer is None else layer, strength)
        super().__init__(
            options._asdict(),
            {"strength": Positive()},
            learn,
            backend,
            spacing=spacing,
            sigma=sigma,
        )

    @property
    def traits(self) -> Traits:
        has_weights = self._value("layer").traits.has_weights
        return Traits(takes_series=True, follows_noise=True, noise="local", has_weights=has_weights)

    @property
    def call_defaults(self) -> CallDefaults:
        own, inner = (
            CallDefaults(self._value("spacing"), self._value("sigma")),
            self._value("layer").call_defaults,
        )
        sigma = inner.sigma if own.sigma is None else own.sigma
        return CallDefaults(own.spacing or inner.spacing, sigma, estimator=inner.estimator)

    def screened(
        self, x: Tensor, spacing: Spacing, mask: Tensor | None
    ) -> tuple[Spacing, Tensor | None]:
        return self._value("layer").screened(x, spacing, mask)

    def footprint(self) -> Footprint:
        """The footprint of filtering one component."""
        volume = torch.empty(1, 1, 2, 2, 2, device="meta")
        return Footprint(bytes=self._value("layer").for_image(volume, None).footprint().bytes)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"  # which already names the child

    def _solve(self, image: Image, record: bool, sigma: Sigma | None = None) -> Solution:
        return _solve(image, sigma, self._own())

    def solve_stack(
        self,
        stack: Stack,
        spacing: Spacing,
        mask: Tensor | None,
        noise: SeriesNoise | Sigma,
        set_progress: Callable[[int], None],
    ) -> Stack:
        first = checked_image(stack.volumes(0, 1), spacing, mask)
        every = first.with_values(first.values.expand(stack.shape))
        return run.solve(stack, first, run.noise_of(every, noise), self._own(), set_progress)


def _default(backend: str) -> Filter:
    from torchdiff.presets import pretrained  # the presets are built on the other schemes

    return pretrained("mri", backend=backend)


def _solve(image: Image, sigma: Sigma | None, options: Options) -> Solution:
    x = image.values
    once = torch.ones(len(x), dtype=torch.long, device=x.device)
    if not len(x) or not image.axes:
        return Solution(x.clone().to(image.dtype), once)
    noise = run.noise_of(image, sigma, options.layer.call_defaults.estimator)
    first = Image(x.narrow(1, 0, 1), image.lengths, None, image.dtype)
    stack = TensorStack(keep(image.mask, x, math.nan).contiguous())
    result = run.solve(stack, first, noise, options).volumes(0, x.shape[1])
    details = {"sigma": noise.map, "levels": noise.levels.expand(x.shape[:2])}
    return Solution(keep(image.mask, result, x).to(image.dtype), once, {}, details)
