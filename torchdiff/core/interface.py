"""The private interface through which workflows and training use a layer."""

import math
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torchdiff.core.image import Image, Spacing
from torchdiff.core.runtime import concrete


class Traits(NamedTuple):
    """What kind of filter a layer is."""

    takes_pair: bool = False
    takes_series: bool = False
    """Whether the channels are the volumes of a series."""
    upsamples: bool = False
    follows_noise: bool = False
    """Whether a call takes `sigma`."""
    noise: str = "white"
    """The kind of noise estimate that the layer makes for itself."""
    stops_itself: bool = False
    """Whether the image decides the number of steps."""
    reads_gradients: bool = False
    """Whether the threshold is a quantile of the image's gradients."""
    couples: bool = False
    """Whether channels can share their edges."""
    has_weights: bool = False
    """Whether it is a network, with too many weights to list in a record of the run."""
    takes_seeds: bool = False
    """Whether it segments an image from seeds, and so is no filter of an image alone."""


class Footprint(NamedTuple):
    """The halo, memory and alignment that a layer needs to filter a volume in slabs."""

    halo: int | None = None
    """The radius of the receptive field in voxels; None if it is the whole image."""
    bytes: int = 120
    """The working memory for each voxel, without gradients."""
    multiple: int = 1
    """Slabs must start at multiples of this, so that their pyramids align with the volume's."""
    near_halo: int | None = None
    """A smaller halo for when memory is short, beyond which the input has little effect."""

    @property
    def overlap(self) -> int:
        """The planes that a slab needs beyond its own, on each side."""
        return math.ceil((self.halo or 1) / self.multiple) * self.multiple


class CallDefaults(NamedTuple):
    """The values that a layer uses for the arguments that a call leaves out."""

    spacing: Spacing = None
    sigma: Any = None
    noise: str | None = None
    """The kind of estimate, in place of the layer's own."""
    estimator: int | None = None
    """The version of the learned estimate, in place of the newest."""
    correction: float | None = None
    """The calibration factor by which the estimated sigma is multiplied."""


Usual = CallDefaults  # its name in older pickles


class Filter(nn.Module):
    """A layer, or a preset that holds several. Ask a preset for its layer with `for_image`."""

    solve: Callable[..., Any]
    of_scan = CallDefaults()
    """Within `whole_scan`, the spacing and the noise of the scan from which the input is cut."""
    handle: Tensor | None = None
    """An ID by which the operator in a compiled graph finds this layer.

    It is a tensor, and so an input of the graph, which other layers of the same kind can then
    reuse. A layer that is built during tracing has none.
    """

    def __init__(self) -> None:
        super().__init__()
        self._take_handle()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "handle"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._take_handle()

    def _take_handle(self) -> None:
        if concrete():
            self.handle = torch.tensor(id(self), device="cpu")
            _filters[id(self)] = self

    def runs_as_operator(self) -> bool:
        """Whether `torch.compile` should leave a call on the CPU to the kernels."""
        parts = [isinstance(part, Filter) and part.runs_as_operator() for part in self.children()]
        return type(self).__module__.startswith("torchdiff.") and all(parts)

    def result_shape(self, x: Tensor, call: Mapping[str, Any]) -> Sequence[int] | None:
        """The shape that a call with these keywords gives, if it is known beforehand."""
        return None if self.traits.upsamples else x.shape

    @property
    def call_defaults(self) -> CallDefaults:
        """The spacing and noise settings that the constructor was given."""
        return CallDefaults()

    @property
    def traits(self) -> Traits:
        return Traits()

    def screened(
        self, x: Tensor, spacing: Spacing, mask: Tensor | None
    ) -> tuple[Spacing, Tensor | None]:
        """The spacing and the mask after a preset's rules for thick slices and extreme voxels."""
        return spacing, mask

    def for_image(self, x: Tensor, spacing: Spacing) -> "Filter":
        """The layer that would filter x."""
        return self

    def filtered_axes(self, image: Image) -> tuple[int, ...]:
        """The spatial axes along which intensity would move."""
        return image.axes

    def footprint(self) -> Footprint:
        return Footprint()

    def mapped(self, names: Sequence[str], change: Callable[[Any], Any]) -> "Filter":
        """For one call: the layer with `change` applied to those of its options that hold tensors.

        Gradients still reach this layer's parameters.
        """
        parts = {
            name: part.mapped(names, change)
            for name, part in self.named_children()
            if isinstance(part, Filter)
        }
        if all(part is self._modules[name] for name, part in parts.items()):
            return self
        return self._view({"_modules": self._modules | parts})

    def _view(self, attributes: dict[str, Any]) -> Self:
        """Return a shallow copy of the layer with these attributes replaced."""
        view = object.__new__(type(self))
        vars(view).update(vars(self) | attributes | {"handle": None})
        return view

    def scaled_copy(self, strength: float) -> Self:
        """A copy that filters `strength` times as strongly."""
        raise NotImplementedError

    def coupled_copy(self, channels: int) -> Self:
        """A copy in which this many channels have one conductance. It needs `traits.couples`."""
        raise NotImplementedError

    def learning_copy(self, names: Iterable[str] | None = None) -> Self:
        """A copy that learns the options `names`, starting from their present values.

        By default it learns what this layer learns, or everything if that is nothing.
        """
        raise NotImplementedError


_filters: weakref.WeakValueDictionary[int, Filter] = weakref.WeakValueDictionary()


def filter_of(handle: Tensor) -> Filter:
    """The layer that has this `handle`."""
    return _filters[int(handle)]
