"""CT whose slices are unevenly spaced: each run of equal steps is filtered by itself."""

from pathlib import Path

from torchdiff.io.files import check_writable, reading
from torchdiff.messages import ArgumentError
from torchdiff.workflows.choice import Choice
from torchdiff.workflows.denoise.scans import Denoised, denoise_scans
from torchdiff.workflows.denoise.setup import levels
from torchdiff.workflows.inputs import say_input, working_mask
from torchdiff.workflows.listener import Listener
from torchdiff.workflows.outputs import drafts, sidecar_keys
from torchdiff.workflows.settings import Files, Settings


def denoise_runs(
    source: Path,
    output: Path,
    choice: Choice | None,
    settings: Settings,
    files: Files,
    listener: Listener,
) -> Denoised:
    """The output is DICOM, which needs no one grid. What is returned is the longest run's."""
    from torchdiff.io.dicom.read import read_runs
    from torchdiff.io.dicom.write import write

    if files.mask or files.report or files.noise_map or files.phase or settings.sigma_file:
        raise ArgumentError(
            "{} has uneven steps between slices, and so no one grid: leave out {mask}, {report}, "
            "{noise_map}, {phase} and a map as {sigma}.",
            source,
        )
    with reading(source):
        scans = read_runs(source, files.series_of(0))
    for scan in scans:
        check_writable(output, scan)
    counts = ", ".join(str(scan.image.shape[-1]) for scan in scans)
    listener.warn(f"{source}: its steps are uneven, so it is filtered in runs of {counts} slices.")
    runs = []
    for scan in scans:
        say_input(scan, source, listener)
        runs.append(denoise_scans([scan], working_mask([scan]), choice, settings, listener))
    longest = max(runs, key=lambda run: run.result.numel())
    record = longest.denoiser.record(levels(longest.noises), None, max(run.score for run in runs))
    sidecars = {output: sidecar_keys(source, record, files)} if files.sidecar else {}
    results = [
        run.denoiser.derived(scan, run.result) for scan, run in zip(scans, runs, strict=True)
    ]
    with drafts({output: results[0]}, files.overwrite, sidecars, listener) as draft:
        write(results, draft[output])
    return longest
