"""What a cohort does to each of its scans."""

import statistics
from pathlib import Path
from typing import Protocol

from torchdiff.io.errors import UnevenCT
from torchdiff.io.guard import Inputs
from torchdiff.io.sidecars import beside, read_json, sidecar_path
from torchdiff.workflows.choice import choose
from torchdiff.workflows.cohort import page
from torchdiff.workflows.cohort.plan import Job
from torchdiff.workflows.denoise.acquisition import denoise_acquisition
from torchdiff.workflows.denoise.denoiser import check_settings
from torchdiff.workflows.denoise.files import denoise_runs, denoise_together
from torchdiff.workflows.pipeline.result import Result
from torchdiff.workflows.pipeline.write import check_sidecars
from torchdiff.workflows.reporter import Reporter
from torchdiff.workflows.settings import Files, FilterChoice, Settings, Upsampling
from torchdiff.workflows.upsample.job import upsample_to
from torchdiff.workflows.upsample.options import check_upsampling


class Task(Protocol):
    verb: str
    """The past participle for the summary, such as "denoised"."""
    inputs: list[Path | None]
    """The files that it reads beside the scans."""

    def do(self, job: Job, files: Files, inputs: Inputs, reporter: Reporter) -> Result:
        """Write the job's output, its sidecar and its viewer."""


class Denoising:
    verb = "denoised"

    def __init__(self, asked: FilterChoice, settings: Settings) -> None:
        check_settings(settings)
        self.choice, self.settings = choose(asked), settings
        self.inputs = [asked.file, settings.sigma_file]
        is_apart = settings.volumes == "separate" or settings.coupled or settings.sigma_file
        self.takes_series = not is_apart
        """Whether the options let the files of one acquisition be filtered together."""

    def do_together(
        self,
        magnitudes: list[Path],
        phases: list[Path],
        outputs: dict[Path, tuple[Path, Files]],
        reporter: Reporter,
    ) -> Result:
        for output, files in outputs.values():
            check_sidecars([output], files)
        return denoise_acquisition(
            magnitudes, phases, outputs, self.choice, self.settings, reporter
        )

    def do(self, job: Job, files: Files, inputs: Inputs, reporter: Reporter) -> Result:
        how = (self.choice, self.settings, files, reporter)
        try:
            return denoise_together({job.source: job.output}, *how)
        except ValueError as error:
            if not isinstance(error.__cause__, UnevenCT):
                raise
            inputs.check_free(beside(job.output, ""), files.overwrite)
            return denoise_runs(job.source, beside(job.output, ""), *how)


class Upsampler:
    verb = "upsampled"

    def __init__(self, asked: Upsampling) -> None:
        check_upsampling(asked)
        self._asked, self.inputs = asked, asked.files

    def do(self, job: Job, files: Files, inputs: Inputs, reporter: Reporter) -> Result:
        return upsample_to(job.source, job.output, self._asked, files, reporter)


def entry_of(output: Path) -> page.Entry | None:
    """A scan's row in the cohort's table, from its sidecar; None if that is not one of ours."""
    record = read_json(sidecar_path(output)).get("torchdiff")
    if not isinstance(record, dict):
        return None
    entry = {
        "filter": record.get("preset") or record.get("filter"),
        "notes": record.get("notes", []),
    }
    if "verdict" in record:
        entry |= {"sigma": statistics.median(record["sigma"])} | record["verdict"]
        measurements = record.get("measurements", {})
        entry |= {
            "relative" if k == "removed" else k: value
            for k, value in measurements.items()
            if value is not None
        }
    return entry
