"""What a cohort does to each of its scans."""

import dataclasses
import statistics
from pathlib import Path
from typing import Protocol

from torchdiff.io.atomic import staged
from torchdiff.io.scan import UnevenCT
from torchdiff.io.sidecars import beside, read_json, sidecar_path
from torchdiff.workflows.choice import choose
from torchdiff.workflows.cohort import page
from torchdiff.workflows.cohort.plan import Job
from torchdiff.workflows.denoise.ct_runs import denoise_runs
from torchdiff.workflows.denoise.files import denoise_together
from torchdiff.workflows.denoise.setup import check_settings
from torchdiff.workflows.guard import Inputs
from torchdiff.workflows.inputs import pick_device
from torchdiff.workflows.listener import Listener
from torchdiff.workflows.report import viewer
from torchdiff.workflows.report.comparison import Comparison
from torchdiff.workflows.settings import Files, FilterChoice, Settings, Upsampling
from torchdiff.workflows.upsample.files import upsample_to
from torchdiff.workflows.upsample.setup import check_upsampling


class Task(Protocol):
    verb: str
    """What became of a scan."""
    inputs: list[Path | None]
    """The files that it reads beside the scans."""

    def do(self, job: Job, files: Files, inputs: Inputs, listener: Listener) -> page.Entry:
        """`files.report` is where the scan's viewer goes, if it gets one."""


class Denoising:
    verb = "denoised"

    def __init__(self, asked: FilterChoice, settings: Settings) -> None:
        check_settings(settings)
        pick_device(settings.device)
        self.choice, self.settings = choose(asked), settings
        self.inputs = [asked.file, settings.sigma_file]

    def do(self, job: Job, files: Files, inputs: Inputs, listener: Listener) -> page.Entry:
        how = (self.choice, self.settings, dataclasses.replace(files, report=None), listener)
        try:
            done = denoise_together({job.source: job.output}, *how)
        except ValueError as error:
            if not isinstance(error.__cause__, UnevenCT):
                raise
            inputs.check_free(beside(job.output, ""), files.overwrite)
            done = denoise_runs(job.source, beside(job.output, ""), *how)
        record = read_json(sidecar_path(job.output))["torchdiff"]
        entry = {
            "filter": record["preset"] or record["filter"],
            "sigma": statistics.median(record["sigma"]),
            "score": record["verdict"]["score"],
        }
        return entry | _pictures(done and done.comparison(job.source.name, listener), files)


class Upsampler:
    verb = "upsampled"

    def __init__(self, asked: Upsampling) -> None:
        check_upsampling(asked)
        self._asked, self.inputs = asked, [asked.layer_file]

    def do(self, job: Job, files: Files, inputs: Inputs, listener: Listener) -> page.Entry:
        plain = dataclasses.replace(files, report=None)
        comparison = upsample_to(job.source, job.output, self._asked, plain, listener)
        record = read_json(sidecar_path(job.output))["torchdiff"]
        return {"filter": record["filter"]} | _pictures(comparison, files)


def _pictures(comparison: Comparison | None, files: Files) -> page.Entry:
    """A scan that was never whole in memory has none."""
    if comparison is None:
        return {}
    if files.report is not None:
        files.report.parent.mkdir(parents=True, exist_ok=True)
        with staged(files.report, overwrite=True) as draft:
            draft.write_text(viewer.page(comparison), "utf-8")
    return page.figures_of(comparison) | {"has_viewer": files.report is not None}
