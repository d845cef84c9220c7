"""`JointDiffusion` and its function."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchdiff.calls.door import door, usual
from torchdiff.core.checks import Scalar
from torchdiff.core.image import Image, Spacing, admit, keep
from torchdiff.core.interface import Filter, Footprint, Traits, Usual
from torchdiff.core.layer import Layer, Learn, Solution
from torchdiff.core.ranges import Positive
from torchdiff.measure.noise.estimates import Sigma
from torchdiff.measure.noise.series import SeriesNoise
from torchdiff.schemes.joint import run
from torchdiff.schemes.joint.run import Options
from torchdiff.solvers.stack import Stack, TensorStack


@door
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
    image = admit(x, spacing, mask)
    options = Options(_default(backend).to(x.device) if layer is None else layer, strength)
    options.check()
    return _solve(image, sigma, options).image


class JointDiffusion(Layer):
    """Denoise a series, such as a diffusion scan or fMRI, whose volumes are the channels.

    The volumes are rotated to their principal components. That leaves independent noise as it was,
    and gathers the signal into a few images of high contrast. `layer` filters each component, and
    whatever it took from a time course that stands out of the noise in some small window is given
    back. The noise map comes from the series itself, by the Marchenko-Pastur law.

    A voxel that is masked, padding or not finite in one volume is left as it is in all of them.

    Args:
        layer: The filter for each component: any layer of single images, which may learn values of
            its own. By default ``pretrained("mri")``.
        strength: Multiplies that layer's threshold; raise it to smooth more.
        spacing: For calls that give none.
        sigma: Likewise, in place of an estimate.
        learn: ``"strength"``, or True.
        backend: For the default layer. One that you give keeps its own.

    Examples:
        >>> import torch
        >>> noise = torch.randn(1, 12, 32, 32, generator=torch.Generator().manual_seed(0))
        >>> solution = JointDiffusion().solve(100 + 5 * noise)
        >>> round(solution.details["sigma"].mean().item()), bool(solution.image.std() < 1.5)
        (5, True)
    """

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
        options.check()
        super().__init__(
            options._asdict(), {"strength": Positive()}, learn, backend, usual(spacing, sigma)
        )

    @property
    def traits(self) -> Traits:
        has_weights = self._value("layer").traits.has_weights
        return Traits(takes_series=True, follows_noise=True, noise="local", has_weights=has_weights)

    @property
    def usual(self) -> Usual:
        own, inner = Usual(self._value("spacing"), self._value("sigma")), self._value("layer").usual
        sigma = inner.sigma if own.sigma is None else own.sigma
        return Usual(own.spacing or inner.spacing, sigma, estimator=inner.estimator)

    def footprint(self) -> Footprint:
        """That of filtering one component."""
        volume = torch.empty(1, 1, 2, 2, 2, device="meta")
        return Footprint(bytes=self._value("layer").for_image(volume, None).footprint().bytes)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"  # which already names the child

    @door
    def forward(
        self,
        x: Tensor,
        *,
        spacing: Spacing = None,
        mask: Tensor | None = None,
        sigma: Sigma | None = None,
    ) -> Tensor:
        """Filter x. A `sigma` may differ between volumes, but only by a factor for each."""
        return self.solve(x, spacing=spacing, mask=mask, sigma=sigma).image

    @door
    def solve(
        self,
        x: Tensor,
        *,
        spacing: Spacing = None,
        mask: Tensor | None = None,
        sigma: Sigma | None = None,
    ) -> Solution:
        """As a call, with the noise's map ``sigma`` and each volume's factor on it, ``levels``."""
        return _solve(admit(x, spacing, mask), sigma, Options(**self._values()))

    def solve_stack(
        self,
        stack: Stack,
        spacing: Spacing,
        mask: Tensor | None,
        noise: SeriesNoise | Sigma,
        reach: Callable[[int], None],
    ) -> Stack:
        first = admit(stack.volumes(0, 1), spacing, mask)
        every = first.with_values(first.values.expand(stack.shape))
        return run.solve(stack, first, run.noise_of(every, noise), Options(**self._values()), reach)


def _default(backend: str) -> Filter:
    from torchdiff.presets import pretrained  # the presets are built on the other schemes

    return pretrained("mri", backend=backend)


def _solve(image: Image, sigma: Sigma | None, options: Options) -> Solution:
    x = image.values
    once = torch.ones(len(x), dtype=torch.long, device=x.device)
    if not len(x) or not image.axes:
        return Solution(x.clone().to(image.dtype), once)
    noise = run.noise_of(image, sigma, options.layer.usual.estimator)
    first = Image(x.narrow(1, 0, 1), image.lengths, None, image.dtype)
    stack = TensorStack(keep(image.mask, x, math.nan).contiguous())
    result = run.solve(stack, first, noise, options).volumes(0, x.shape[1])
    details = {"sigma": noise.map, "levels": noise.levels.expand(x.shape[:2])}
    return Solution(keep(image.mask, result, x).to(image.dtype), once, {}, details)
