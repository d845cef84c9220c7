"""What a noise profile means for the user: when a filter will do little, and why."""

import math
from collections.abc import Sequence

from torchdiff.measure.noise.profile import NoiseProfile
from torchdiff.messages import Command, Message

CLEAN = 0.2
"""Where the noise is less than this fraction of the fine detail, the presets gain little."""
UNSURE = 0.2
"""Above this uncertainty the presets filter noticeably less."""
_UNSURE_IF_CLEAN = 0.15  # from this uncertainty on, every preset lowers its estimate
# A scan counts as clean only if it still would with sigma this many uncertainties higher.
_MARGIN = 4.0
_MOST_IF_CLEAN = 0.1  # above this noise fraction, a sure estimate still gains about 1 dB


def margin(uncertainty: float) -> str:
    if uncertainty > 2 * UNSURE:
        return f"uncertain by a factor of {math.exp(uncertainty):.1f}"
    return f"uncertain by about {math.expm1(uncertainty):.0%}"


def notes(profiles: Sequence[NoiseProfile]) -> list[str]:
    """One sentence for each reason that holds for any of the volumes and channels."""
    statistics = [
        (fraction, uncertainty)
        for profile in profiles
        for sigma, fraction, uncertainty in zip(
            *[
                part.flatten().tolist()
                for part in (profile.sigma, profile.noise_fraction, profile.uncertainty)
            ],
            strict=True,
        )
        if sigma > 0
    ]
    clean, unsure = [], []
    for fraction, uncertainty in statistics:
        if fraction < _MOST_IF_CLEAN and fraction * math.exp(_MARGIN * uncertainty) < CLEAN:
            clean.append(fraction)
        elif uncertainty > UNSURE or (fraction < CLEAN and uncertainty > _UNSURE_IF_CLEAN):
            unsure.append(uncertainty)

    def where(found: list[float]) -> str:
        return (
            f" in {len(found)} of {len(statistics)} volumes" if len(found) < len(statistics) else ""
        )

    sentences = []
    if clean:
        sentences.append(
            f"the scan is already clean{where(clean)}: noise is only about "
            f"{max(*clean, 0.01):.0%} of its fine detail, and the rest is anatomy, so the filter "
            "does little."
        )
    if unsure:
        sentences.append(
            Message(
                "the noise is hard to tell from the anatomy{}: its level is {}, so the filter "
                "does less. If you know it, give {sigma}. With a repeat of the scan, use {}.",
                where(unsure),
                margin(max(unsure)),
                Command("denoise_pair"),
            )
        )
    return sentences
