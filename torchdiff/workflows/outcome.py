"""What `denoise`, `denoise_pair` and `upsample` return on request."""

import dataclasses
import functools
import html
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from torch import nn

from torchdiff.measure.evidence import Measurements
from torchdiff.measure.removal import THRESHOLD

if TYPE_CHECKING:
    from torchdiff.io.objects import Given
    from torchdiff.workflows.report.comparison import Comparison

_NOTEBOOK_VOXELS = 3_000_000


@dataclasses.dataclass(frozen=True, eq=False)
class Verdict:
    """Whether a filter removed anatomy, judged by its `Measurements`.

    Args:
        score: From 0, when what was removed looks like noise, to 1, when it is surely anatomy.
        finding: ``"removed noise"``, ``"removed anatomy"``, or ``"cannot tell"`` where the scan
            is too small or its noise too uncertain.
    """

    score: float
    _make_map: Callable[[], Any] = dataclasses.field(repr=False)
    finding: str | None = None

    @staticmethod
    def of(comparison: "Comparison", given: "Given") -> "Verdict":
        make_map = functools.partial(_map_like, comparison, given)
        return Verdict(comparison.score or 0.0, make_map, comparison.finding)

    @property
    def removed_anatomy(self) -> bool:
        """Whether the score is above 0.5. A weaker filter would then give a better result."""
        return self.score > THRESHOLD

    @functools.cached_property
    def map(self) -> Any:
        """An image like the result, from 0 to 1: high where what was removed follows the edges."""
        return self._make_map()


def _map_like(comparison: "Comparison", given: "Given") -> Any:
    return given.like(comparison.verdict_map().reshape(given.scan.image.shape))


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Outcome:
    """A result with its noise estimate, filter and checks. Ask for it with ``details=True``.

    A notebook shows it in the viewer.

    Args:
        image: The result, of the kind that was given.
        layer: The filter as it ran. Apply it to other images, or `save` it.
        description: Which filter that is and why, such as ``"preset mri (no sign of CT)"``.
        spacing: The voxel spacing that the filter used; infinite across slices that
            were filtered one by one. After `upsample`, those of the result.
        noise: The noise's standard deviation before filtering, as an image like `image`. It is
            flat where the filter uses one level, and None after `upsample`.
        sigma: That standard deviation as one number for each volume and channel.
        notes: What was assumed, and why the filter did little, if it did.
        verdict: Whether the filter removed anatomy. It is None after `upsample`.
        labels: The label map that `upsample` took along.
        measurements: The `Measurements` of what the filter did to this scan. It is None after
            `upsample`.
        methods: A paragraph for a paper that says what was done, with references.
    """

    image: Any = dataclasses.field(repr=False)
    layer: nn.Module
    description: str
    spacing: tuple[float, ...]
    noise: Any = dataclasses.field(default=None, repr=False)
    sigma: tuple[float, ...] = ()
    notes: tuple[str, ...] = ()
    verdict: Verdict | None = None
    labels: Any = dataclasses.field(default=None, repr=False)
    measurements: Measurements | None = None
    methods: str = dataclasses.field(default="", repr=False)
    _comparison: "Comparison | None" = dataclasses.field(default=None, repr=False)

    def _repr_html_(self) -> str | None:
        from torchdiff.workflows.report.viewer import page

        if self._comparison is None:
            return None
        content = html.escape(page(self._comparison, _NOTEBOOK_VOXELS))
        frame = 'sandbox="allow-scripts" style="width: 100%; height: 760px; border: 0"'
        return f'<iframe title="Before and after" {frame} srcdoc="{content}"></iframe>'
