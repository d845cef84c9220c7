"""All that workflows and training ask of a layer. None of it is public."""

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
    """Whether it holds too many values to list in a record of the run."""
    takes_seeds: bool = False
    """Whether it segments an image from seeds, and so is no filter of an image alone."""


class Footprint(NamedTuple):
    """What it takes to filter a volume in slabs."""

    halo: int | None = None
    """How many voxels away an input still matters; None if all of them do."""
    bytes: int = 120
    """Of working memory for each voxel, without gradients."""
    multiple: int = 1
    """Slabs must start at multiples of this, to meet the same coarse grids."""
    near_halo: int | None = None
    """Where `reach` is too much for the memory: how far an input matters noticeably."""

    @property
    def overlap(self) -> int:
        """The planes that a slab needs beyond its own, on each side."""
        return math.ceil((self.halo or 1) / self.multiple) * self.multiple


class CallDefaults(NamedTuple):
    """What stands in for the arguments that a call leaves out."""

    spacing: Spacing = None
    sigma: Any = None
    noise: str | None = None
    """The kind of estimate, in place of the layer's own."""
    estimator: int | None = None
    """The version of the learned estimate, in place of the newest."""
    correction: float | None = None
    """The factor by which that estimate is known to be off for the scans at hand."""


Usual = CallDefaults  # its name in older pickles


class Filter(nn.Module):
    """A layer, or a preset that holds several. Ask a preset for its layer with `for_image`."""

    solve: Callable[..., Any]
    of_scan = CallDefaults()
    """Within `whole_scan`, what is known of the scan from which the input is cut."""
    handle: Tensor | None = None
    """Names this layer to an operator in a compiled graph. As a tensor it is an input of that
    graph, which can then serve other layers of the kind. A layer built within one has none."""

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
        """What the constructor was given."""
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

    def scaled_copy(self, strength: float) -> Self:
        """A copy that filters `strength` times as strongly."""
        raise NotImplementedError

    def coupled_copy(self, channels: int) -> Self:
        """A copy in which so many channels share their edges, if `traits.couples`."""
        raise NotImplementedError

    def learning_copy(self, names: Iterable[str] | None = None) -> Self:
        """A copy that learns `names` from the present values; by default all, or what it does."""
        raise NotImplementedError


_filters: weakref.WeakValueDictionary[int, Filter] = weakref.WeakValueDictionary()


def filter_of(handle: Tensor) -> Filter:
    """The layer that has this `handle`."""
    return _filters[int(handle)]
