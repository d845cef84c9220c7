"""Denoising, from opened sources to a result, for the function and the command alike."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdiff.measure.noise.parts import levels
from torchdiff.measure.noise.profile import NoiseProfile
from torchdiff.messages import ArgumentError, Message
from torchdiff.workflows.choice import Choice, default_choice, fast_preset, for_choice
from torchdiff.workflows.denoise.denoiser import Denoiser
from torchdiff.workflows.denoise.phase import with_phase
from torchdiff.workflows.denoise.series import (
    JointFiltering,
    NoSeriesError,
    is_joint_by_default,
    must_be_joint,
)
from torchdiff.workflows.denoise.steps import Filtering, filtering
from torchdiff.workflows.pipeline.correct import Correct, noise_floor
from torchdiff.workflows.pipeline.estimate import check_given, noise_map
from torchdiff.workflows.pipeline.inspection import Inspection, holds_phase, inspect, working_mask
from torchdiff.workflows.pipeline.result import Result
from torchdiff.workflows.pipeline.run import run
from torchdiff.workflows.pipeline.source import Source
from torchdiff.workflows.pipeline.workspace import Workspace
from torchdiff.workflows.report.comparison import Comparison
from torchdiff.workflows.review import review
from torchdiff.workflows.settings import Settings

# The fewest planes in a slab of the default preset; with fewer, most work is on the halos.
_LEAST_OWN_PLANES = 32


def denoise_sources(
    sources: Sequence[Source],
    mask: Source | None,
    choice: Choice | None,
    settings: Settings,
    space: Workspace,
    phase: Source | None = None,
) -> Result:
    """Filter one scan, or several on one grid as coupled channels."""
    inside, source = working_mask(sources, mask, space), sources[0]
    check_given(settings.sigma, source.shape)
    for each in filter(holds_phase, sources):
        text = "{} is a phase image, which wraps: give its magnitude, with this as {phase}."
        space.reporter.warn(Message(text, each.name))
    if phase is not None:
        source = with_phase(inspect(source, inside, space), phase, settings.phase_turn)

    (count, channels), grid = source.shape[:2], source.shape[2:]
    if len(sources) > 1:
        parts = [each.scan().image.reshape(*each.shape[:2], *grid) for each in sources]
        source = Source.of(source.header.with_image(torch.cat(parts, 1)), source.name)
    elif settings.coupled or must_be_joint(source, choice, settings):
        lead = (1, count * channels) if settings.coupled else (count * channels, 1)
        source, sigma = source.reshaped((*lead, *grid)), settings.sigma
        if isinstance(sigma, Tensor) and sigma.shape[:2] != (1, 1):
            sigma = sigma.expand(count, channels, *grid).reshape(source.shape)
            settings = dataclasses.replace(settings, sigma=sigma)

    found = for_choice(inspect(source, inside, space), choice, settings)
    done = denoised(found.tell(space.reporter), choice, settings)
    if phase is not None:
        done = dataclasses.replace(
            done, before=done.before.magnitude(), after=done.after.magnitude()
        )
    return done


@torch.no_grad()
def denoised(found: Inspection, choice: Choice | None, settings: Settings) -> Result:
    """Estimate the noise of an inspected scan, filter it, and review the result."""
    if settings.rician:
        _check_rician(found, choice or default_choice(found, settings))
    step = _filter_step(found, choice, settings)
    denoiser, noises, reporter = step.denoiser, step.noises, found.space.reporter
    floor = None
    if settings.rician:
        kind = denoiser.kind if denoiser.given is None else None
        floor = noise_floor(found, noises, denoiser.coils, kind)
        floor = floor._replace(is_removed=step.removes(floor))
        if (shared := floor.shared) is not None:  # from here on, that is the scan's noise
            noises = [own if k in found.others else shared for k, own in enumerate(noises)]
            level = float(levels([shared]))
            reporter.say("", f"sigma {level:.4g} in each complex channel, which sets the floor")
    after = run(
        found.measured, [step, Correct(found.source, [found], settings, floor)], found.space
    )
    judged = review(
        found, step, (found.source, after), settings, floor, bool(denoiser.choice.preset)
    )
    sigma = levels([noises[index] for index in found.kept]).median()
    return Result(
        before=found.source,
        after=after,
        layer=denoiser.layer,
        description=denoiser.origin,
        account=f"The noise's standard deviation was taken to be {sigma:.3g}. "
        f"The scan was filtered by {denoiser.summary.removeprefix('from ')}.",
        spacing=denoiser.spacing,
        draw=functools.partial(_figure, denoiser, found),
        reporter=reporter,
        noises=noises,
        review=judged,
        record=denoiser.record() | {"masked": found.mask is not None},
    )


def _check_rician(found: Inspection, choice: Choice) -> None:
    modality, preset = found.header.modality, (choice.preset or "").partition("@")[0]
    if not found.is_magnitude:
        cause = "the scan is largely negative, so it is not a magnitude image"
    elif modality in ("CT", "PT"):
        cause = f"the modality is {modality}, and only MR has a Rician bias"
    elif modality != "MR" and preset in ("ct", "pet"):
        cause = f"the preset {preset} is for {preset.upper()}, and only MR has a Rician bias"
    else:
        return
    raise ArgumentError("{}: leave out {rician:True}.", cause)


def _filter_step(found: Inspection, choice: Choice | None, settings: Settings) -> Filtering:
    space, reporter = found.space, found.space.reporter
    chosen = choice or default_choice(found, settings)
    is_needed = must_be_joint(found.source, choice, settings)
    if is_needed or is_joint_by_default(found, choice, settings):
        try:
            denoiser = Denoiser(found.header, chosen, settings, reporter, "series")
            return JointFiltering(denoiser, found, is_optional=not is_needed)
        except NoSeriesError as cause:
            if is_needed:
                raise
            reporter.warn(Message("the volumes are filtered one by one, since {}", cause))
    denoiser = Denoiser(found.header, chosen, settings, reporter)
    is_tight = space.least_room(denoiser.footprint(), found.header, _LEAST_OWN_PLANES) > space.room
    if is_tight and choice is None and not (settings.coupled or settings.tune):
        chosen = fast_preset(Message("{max_memory}"), reporter)
        denoiser = Denoiser(found.header, chosen, settings, reporter)
    return filtering(denoiser, found)


def _figure(denoiser: Denoiser, found: Inspection, comparison: Comparison) -> Any:
    from torchdiff.workflows.report.figure import View, before_and_after, findings, scatter_plots
    from torchdiff.workflows.report.series import series_findings

    before, after, noise = (
        comparison.scan.image,
        comparison.result,
        comparison.noises[found.kept[0]],
    )
    views, panels = findings(comparison.scan, denoiser.solution)
    if denoiser.settings.coupled:
        panels += scatter_plots(before, after)
    if isinstance(noise, NoiseProfile) and denoiser.kind in ("local", "series"):
        drawn = noise.map()[0, 0]
        views.append(View("Noise map", drawn, (0, float(drawn.max()) or 1), "magma"))
    if denoiser.kind == "series":
        sigma = noise_map(comparison.noises, found.source).scan().image  # type: ignore[arg-type]
        view, more = series_findings(before, after, sigma, found.inside())
        views, panels = [*views, view], [*panels, *more]
    titled = comparison._replace(title=f"{comparison.title}: {denoiser.origin}")
    return before_and_after(titled, views, panels)
