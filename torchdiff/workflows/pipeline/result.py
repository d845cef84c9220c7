"""What a job made, in the one form from which files, reports and `Outcome` are all derived."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor, nn

from torchdiff._version import __version__
from torchdiff.io.objects import Given
from torchdiff.measure.noise.parts import Noise, levels
from torchdiff.storage.methods import paragraph
from torchdiff.workflows.outcome import Outcome, Verdict
from torchdiff.workflows.pipeline.estimate import noise_map
from torchdiff.workflows.pipeline.source import Source
from torchdiff.workflows.report.comparison import Comparison
from torchdiff.workflows.reporter import Reporter
from torchdiff.workflows.review import Review


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    before: Source
    """What was filtered or resampled. Coupled volumes or scans are its channels."""
    after: Source
    layer: nn.Module
    description: str
    """Which filter that is, and why."""
    account: str
    """What was done, in whole sentences."""
    spacing: tuple[float, ...]
    draw: Callable[[Comparison], Any]
    """Returns a Matplotlib figure of the result."""
    reporter: Reporter
    title: str = "The image"
    noises: Sequence[Noise] = ()
    """The noise of each volume; empty if it is not known."""
    review: Review | None = None
    record: dict[str, Any] = dataclasses.field(default_factory=dict)
    """What a sidecar says of the run."""
    change: Any = None
    """The affine map from the result's voxel indices to the input's, if the field of view
    differs."""

    @functools.cached_property
    def comparison(self) -> Comparison:
        """The data for a report, with both images in memory."""
        before, after = self.before.magnitude().scan(), self.after.magnitude().scan().image
        notes = tuple(self.reporter.notes)
        judged = {} if self.review is None else self.review._asdict()
        parts = (self.title, before, after, self.account, notes, self.spacing, self.noises)
        return Comparison(*parts, **judged, methods=self.full_record()["methods"])

    def full_record(self, sigma: Tensor | None = None) -> dict[str, Any]:
        """The sidecar's record of the run.

        `sigma` is the noise of that file's part of the result.
        """
        record = {"version": __version__, "filter": self.description} | self.record
        record |= {"notes": list(self.reporter.notes)} | (
            self.review.record() if self.review else {}
        )
        if self.noises:
            record["sigma"] = (levels(self.noises) if sigma is None else sigma).flatten().tolist()
        return record | {"methods": paragraph(record, self.layer)}

    def like(self, given: Given, dtype: str, details: bool) -> Any:
        """An image of the kind that was given, or an `Outcome` with such images."""
        shape = (*given.scan.image.shape[:2], *self.after.shape[2:])
        affine = None if self.change is None else given.scan.affine @ self.change
        image = given.like(self.after.scan().image.reshape(shape), dtype, affine)
        if not details:
            return image
        noise = noise_map(self.noises, self.after).scan().image if self.noises else None
        return Outcome(
            image=image,
            layer=self.layer,
            description=self.description,
            spacing=self.spacing,
            noise=None if noise is None else given.like(noise.reshape(shape).contiguous()),
            sigma=tuple(levels(self.noises).flatten().tolist()) if self.noises else (),
            notes=tuple(self.reporter.notes),
            verdict=None if self.review is None else Verdict.of(self.comparison, given),
            measurements=None if self.review is None else self.review.measurements,
            methods=self.comparison.methods,
            _comparison=self.comparison.bare(),
        )
