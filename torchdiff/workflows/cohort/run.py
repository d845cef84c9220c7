"""Working through a cohort's scans, and accounting for every file."""

import collections
import contextlib
import dataclasses
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torchdiff import io
from torchdiff.core import cluster
from torchdiff.io.atomic import staged
from torchdiff.io.dicom.listing import listed_once
from torchdiff.io.files import extension, write_draft
from torchdiff.io.folders import files_of
from torchdiff.io.guard import Inputs
from torchdiff.io.sidecars import beside, read_json, sidecar_path
from torchdiff.io.tree import Passed
from torchdiff.messages import Argument, ArgumentError, Message
from torchdiff.workflows.cohort import page
from torchdiff.workflows.cohort.bids import Derivative, study_root
from torchdiff.workflows.cohort.plan import Job, check_names, make_plan
from torchdiff.workflows.cohort.tasks import Denoising, Task, entry_of
from torchdiff.workflows.denoise.files import denoise_together
from torchdiff.workflows.pipeline.result import Result
from torchdiff.workflows.pipeline.write import check_report, check_sidecars, drafts, sidecar_keys
from torchdiff.workflows.reporter import Reporter, WarningsOnly
from torchdiff.workflows.settings import Files, Study

_NAMED = 3  # the number of skipped files that are printed for each reason; the page has all


@dataclasses.dataclass
class _Cohort:
    folder: Path
    task: Task
    files: Files
    inputs: Inputs
    derivative: Derivative | None
    reporter: Reporter

    def claim(self, job: Job) -> None:
        job.output.parent.mkdir(parents=True, exist_ok=True)
        self.inputs.check_free(job.output, self.files.overwrite)

    def is_there(self, job: Job) -> bool:
        as_dicom = beside(job.output, "")
        is_ours = as_dicom.is_dir() and "torchdiff" in read_json(sidecar_path(job.output))
        return (job.output.exists() or is_ours) and not self.files.overwrite

    def put(self, contents: Mapping[Path, bytes]) -> None:
        """Write small files, which several scans and ranks may all try to write."""
        for target, content in contents.items():
            self.inputs.protect(target, Message("choose another {output_dir}"))
            target.parent.mkdir(parents=True, exist_ok=True)
            replace = self.files.overwrite and target.name not in (
                "dataset_description.json",
                ".bidsignore",
            )
            with contextlib.suppress(FileExistsError), staged(target, overwrite=replace) as draft:
                draft.write_bytes(content)

    def do(self, job: Job) -> str:
        """Run one job, and return its outcome in a word or two, such as "failed"."""
        reporter = WarningsOnly(self.reporter, job.source)
        try:
            if self.is_there(job):
                # An earlier run was killed just before noting it.
                if not page.is_noted(self.folder, job.output):
                    self._finish(job, {})
                return "already there"
            self._finish(job, self._made(job, reporter) | {"notes": reporter.notes})
        except Exception as error:  # whatever is wrong with one scan must not stop the rest
            if isinstance(error, FileExistsError) and self.is_there(job):  # another job was faster
                return "already there"
            self.reporter.fail(job.source, error)
            with contextlib.suppress(OSError):
                page.note_scan(
                    self.folder,
                    job.output,
                    {"failed": True, "notes": [reporter.phrase(Message("{}", error))]},
                )
            return "failed"
        return "copied" if job.unfiltered else self.task.verb

    def _finish(self, job: Job, more: page.Entry) -> None:
        """Name an output's gradient tables and add it to the page. It is safe to repeat."""
        if (entry := entry_of(job.output)) is not None:
            if self.derivative is not None and not job.unfiltered:
                self.derivative.name_gradients(job)
            has_viewer = page.viewer_for(self.folder, job.output).exists()
            page.note_scan(self.folder, job.output, entry | {"has_viewer": has_viewer} | more)

    def do_together(self, jobs: list[Job]) -> list[str]:
        """Run the echoes and phases of one acquisition jointly, or separately if that fails."""
        missing = [job for job in jobs if not self.is_there(job)]
        magnitudes, phases = ([job for job in jobs if bool(job.unfiltered) == k] for k in (0, 1))
        if not (isinstance(self.task, Denoising) and len(jobs) > 1 and missing and magnitudes):
            return [self.do(job) for job in jobs]
        reporter = WarningsOnly(self.reporter, magnitudes[0].source)
        try:
            if phases and len(phases) != len(magnitudes):
                raise ValueError("not every magnitude has its phase.")
            outputs = {job.source: (job.output, self._prepared(job)) for job in missing}
            paths = ([job.source for job in part] for part in (magnitudes, phases))
            done = self.task.do_together(next(paths), next(paths), outputs, reporter)
            for job in missing:
                shown = self._pictures(done, outputs[job.source][1]) if job is missing[0] else {}
                self._finish(job, shown)
        except Exception as error:  # each scan then fails by itself, if it must
            how = "without its phase" if phases else "apart from the other echoes"
            reporter.warn(Message("it is filtered {}: {}", how, error))
            rest = self.do_together(magnitudes) if phases else [self.do(job) for job in magnitudes]
            return rest + [self.do(job) for job in phases]
        return [self.task.verb if job in missing else "already there" for job in jobs]

    def _prepared(self, job: Job) -> Files:
        """Claim the job's names, and copy the files that go along with it."""
        self.claim(job)
        files = dataclasses.replace(self.files, series=() if job.series is None else (job.series,))
        if self.derivative is not None:
            files = dataclasses.replace(files, sidecar_keys=self.derivative.keys_for(job))
            self.put(self.derivative.copies(self.derivative.records_of(job)))
        if files.report is not None:
            self.inputs.protect(viewer := page.viewer_for(self.folder, job.output))
            files = dataclasses.replace(files, report=None, viewer=viewer)
        return files

    def _made(self, job: Job, reporter: Reporter) -> dict[str, Any]:
        files = self._prepared(job)
        if job.unfiltered:
            _copy(job, files, reporter)
            return {}
        return self._pictures(self.task.do(job, files, self.inputs, reporter), files)

    def _pictures(self, done: Result, files: Files) -> page.Entry:
        if not (done.before.in_memory and done.after.in_memory):  # it was too large to draw
            return {"has_viewer": False}
        return page.entry_of(done.comparison) | {"has_viewer": files.viewer is not None}


def _copy(job: Job, files: Files, reporter: Reporter) -> None:
    reporter.warn(f"{job.source} is {job.unfiltered}, and is copied unfiltered.")
    check_sidecars([job.output], files)
    scan = io.read(job.source, series=job.series)
    sidecars = {job.output: sidecar_keys(job.source, {"filter": None}, files)}
    with drafts({job.output: scan}, sidecars, None, files, reporter) as draft:
        if job.source.is_file() and extension(job.source) == extension(job.output):
            shutil.copyfile(job.source, draft[job.output])
        else:
            write_draft(scan, job.output, draft[job.output], "same")


def run_cohort(
    sources: Sequence[Path],
    folder: Path,
    task: Task,
    files: Files,
    study: Study,
    reporter: Reporter,
) -> int:
    """Process a cohort, with a sidecar for each output. Returns the number of scans that failed."""
    files, root = dataclasses.replace(files, sidecar=True), study_root(sources, study)
    if files.phase is not None or files.noise_map is not None:
        raise ArgumentError("{phase} and {noise_map} belong to one scan: use them with {output}.")
    with listed_once():
        plan = make_plan(sources, folder, files.series_of(0))
        derivative = None if root is None else Derivative(root, folder, plan, study)
        jobs = plan.jobs if derivative is None else derivative.jobs
        if not jobs:
            raise ValueError(f"{sources[0]} holds no scans: check the path.")
        inputs = Inputs([*dict.fromkeys(job.source for job in jobs), files.mask, *task.inputs])
        _check_targets(jobs, inputs)
        if root is not None and folder.exists() and folder.samefile(root):
            raise ArgumentError("{} is also an input: choose another {output_dir}.", folder)
        cohort = _Cohort(folder, task, files, inputs, derivative, reporter)
        if isinstance(task, Denoising) and task.settings.coupled and len(sources) > 1:
            check_report(files, inputs)
            _coupled(cohort, task, jobs, len(sources))
            return 0
        _check_page(files, inputs, folder)
        is_grouped = derivative is not None and isinstance(task, Denoising) and task.takes_series
        groups = derivative.acquisitions() if derivative and is_grouped else [[job] for job in jobs]
        own = _own_partition(groups, sources, study, reporter)
        folder.mkdir(parents=True, exist_ok=True)
        if derivative is not None:
            cohort.put(derivative.description() | derivative.copies(derivative.tables()))
            if study.desc is None:
                hint = "{} would give the outputs proper BIDS names"
                reporter.say("Hint", reporter.phrase(Message(hint, Argument("desc", task.verb))))
        counts = collections.Counter(
            each for group in reporter.counted("scan", own) for each in cohort.do_together(group)
        )
    counts["left to other tasks"] = len(jobs) - sum(map(len, own))
    _sum_up(cohort, counts, _unused(plan.passed, jobs, derivative))
    return counts["failed"]


def _check_targets(jobs: list[Job], inputs: Inputs) -> None:
    check_names(jobs)
    for job in jobs:
        for target in (job.output, *[beside(job.output, e) for e in (".json", ".bval", ".bvec")]):
            inputs.protect(target, Message("choose another {output_dir}"))


def _check_page(files: Files, inputs: Inputs, folder: Path) -> None:
    """Check the report's name. For a cohort it is a copy of the page, which each run updates."""
    if files.report is None:
        return
    if files.report.suffix.lower() not in (".html", ".htm"):
        raise ArgumentError(
            "a picture as {report} draws one scan: use it with {output}, or name an .html file."
        )
    is_ours = files.report.is_file() and page.is_page(files.report)
    if files.report.parent != folder or folder.exists():
        inputs.check_free(files.report, files.overwrite or is_ours)


def _coupled(cohort: _Cohort, task: Denoising, jobs: list[Job], count: int) -> None:
    if len(jobs) != count:
        raise ArgumentError(
            "{coupled:True} takes the scans of one subject: name each of them, not a tree."
        )
    for job in jobs:
        cohort.claim(job)
    outputs = {job.source: job.output for job in jobs}
    denoise_together(outputs, task.choice, task.settings, cohort.files, cohort.reporter)


def _own_partition(
    jobs: list[list[Job]], sources: Sequence[Path], study: Study, reporter: Reporter
) -> list[list[Job]]:
    """This process's chunk of the jobs.

    A job of an array that names one subject or one scan is taken to have its chunk already.
    """
    is_own = (
        len(jobs) == 1
        or study.participant_label
        or (len(sources) == 1 and sources[0].name.startswith("sub-"))
    )
    rank, count = cluster.task_partition().within(
        cluster.Partition() if is_own else cluster.array_partition()
    )
    if count > 1:
        reporter.say(
            "Chunk", f"rank {rank} of {count} takes {len(jobs[rank::count])} of {len(jobs)} scans"
        )
    return jobs[rank::count]


def _unused(passed: Passed, jobs: list[Job], derivative: Derivative | None) -> Passed:
    """The skipped files, except those that were used as a scan's companions."""
    used = [file for job in jobs if not job.source.is_dir() for file in files_of(job.source)]
    if derivative is not None:
        used += [
            *derivative.tables(),
            *[file for job in jobs for file in derivative.records_of(job)],
        ]
    names = {file.absolute() for file in used}
    return {path: reason for path, reason in passed.items() if path.absolute() not in names}


def _sum_up(cohort: _Cohort, counts: Mapping[str, int], passed: Passed) -> None:
    reporter, by_reason = cohort.reporter, collections.defaultdict(list)
    for path, reason in sorted(passed.items()):
        by_reason[reason].append(str(path))
    for reason, names in by_reason.items():
        more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
        reporter.say("Skipped", f"{reason}: {', '.join(names[:_NAMED])}{more}")
    if harmed := page.write_page(cohort.folder, passed, cohort.files.report):
        reporter.say("Verdict", f"the filter removed anatomy from {harmed} of the scans")
    kinds = [cohort.task.verb, "already there", "failed"]
    kinds += [kind for kind in ("copied", "left to other tasks") if counts[kind]]
    reporter.say(
        "Summary",
        f"{', '.join(f'{counts[kind]} {kind}' for kind in kinds)}; see {cohort.folder / page.PAGE}",
    )
