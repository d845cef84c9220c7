"""A paragraph for a paper's methods section, from the record of a run."""

import statistics
from collections.abc import Mapping
from typing import Any

from torch import nn

from torchdiff.measure.evidence import Measurements

REFERENCES = {
    "Chen and Pock, 2017": "Chen Y, Pock T. Trainable nonlinear reaction diffusion: a flexible "
    "framework for fast and effective image restoration. IEEE Trans Pattern Anal Mach Intell "
    "2017;39(6):1256-1272. doi:10.1109/TPAMI.2016.2596743",
    "Koay and Basser, 2006": "Koay CG, Basser PJ. Analytically exact correction scheme for signal "
    "extraction from noisy magnitude MR signals. J Magn Reson 2006;179(2):317-322. "
    "doi:10.1016/j.jmr.2006.01.016",
    "Perona and Malik, 1990": "Perona P, Malik J. Scale-space and edge detection using anisotropic "
    "diffusion. IEEE Trans Pattern Anal Mach Intell 1990;12(7):629-639. doi:10.1109/34.56205",
    "Veraart et al., 2016": "Veraart J, Novikov DS, Christiaens D, Ades-Aron B, Sijbers J, "
    "Fieremans E. Denoising of diffusion MRI using random matrix theory. NeuroImage "
    "2016;142:394-406. doi:10.1016/j.neuroimage.2016.08.016",
    "Salvado et al., 2006": "Salvado O, Hillenbrand CM, Wilson DL. Partial volume reduction by "
    "interpolation with reverse diffusion. Int J Biomed Imaging 2006;2006:92092. "
    "doi:10.1155/IJBI/2006/92092",
    "Mayer et al.": "Mayer M, Borsdorf A, Köstler H, Hornegger J, Rüde U. Nonlinear diffusion vs. "
    "wavelet based noise reduction in CT using correlation analysis. Friedrich-Alexander-"
    "Universität Erlangen-Nürnberg",
}
_DIFFUSION = "edge-preserving nonlinear diffusion (Perona and Malik, 1990)"
_METHODS = {
    "FilterBankDiffusion": "nonlinear diffusion with trained filters (Chen and Pock, 2017)",
    "PeronaMalik": _DIFFUSION,
    "AdaptiveDiffusion": f"{_DIFFUSION} with an automatic threshold and stop",
    "OperationalDiffusion": f"{_DIFFUSION} with an automatic threshold and stop",
    "ImplicitDiffusion": f"{_DIFFUSION} in an implicit step",
    "CurvatureDiffusion": "modified curvature diffusion",
    "TensorDiffusion": "diffusion steered by the structure tensor",
    "CorrelationDiffusion": "diffusion steered by two scans' correlation (Mayer et al.)",
    "CorrelationWavelet": "wavelet shrinkage by two scans' correlation (Mayer et al.)",
    "ReverseDiffusion": "reverse diffusion (Salvado et al., 2006)",
    "LearnedUpsampling": "a trained form of reverse diffusion (Salvado et al., 2006)",
}
_ESTIMATES = {
    "white": "estimated from the image's wavelet coefficients",
    "correlated": "estimated from the image by a trained network",
    "local": "mapped from the image by a trained network",
    "series": "mapped from the series by the Marchenko-Pastur law (Veraart et al., 2016)",
}


def paragraph(record: Mapping[str, Any], layer: nn.Module) -> str:
    """The methods paragraph with its references, from a sidecar's `record` and the filter."""
    names = [type(each).__name__ for each in layer.modules()]
    method = next((_METHODS[name] for name in names if name in _METHODS), f"the filter {names[0]}")
    software = f"torchdiff {record['version']}"
    if "Upsampling" in names[0] or names[0] == "ReverseDiffusion":
        first = "denoised with the default preset, and then " * bool(record.get("denoised"))
        if "reverse diffusion" not in record["filter"]:
            method = record["filter"]
        sentences = [f"Images were {first}resampled with {software} by {method}."]
    else:
        sentences = _denoising(record, f"Images were denoised with {software} by {method}", names)
    if not record.get("preset") and not getattr(getattr(layer, "traits", None), "has_weights", 1):
        sentences.insert(1, f"The filter was {layer!r}.")
    text = " ".join(sentences)
    cited = [f"{reference}." for key, reference in sorted(REFERENCES.items()) if key in text]
    return "\n".join([text, *cited])


def _denoising(record: Mapping[str, Any], start: str, names: list[str]) -> list[str]:
    get, options = record.get, []
    if get("preset"):
        options.append(f"using the preset {record['preset']}")
    if get("tuned"):
        options.append("tuned to each scan")
    if get("strength", 1) != 1:
        options.append(f"at strength {record['strength']:g}")
    if None in get("spacing", ()):
        options.append("slice by slice")
    if "acquired grid" in record["filter"]:
        options.append("on the grid on which they were acquired")
    if "coupled" in record["filter"]:
        options.append("with edges shared between the channels")
    if get("masked"):
        options.append("within a mask")
    sentences = [", ".join([start, *options]) + "."]
    if get("repeats"):
        sentences.append(
            f"The filter ran on the weighted mean of {record['repeats']} aligned repeats."
        )
    if "JointDiffusion" in names:
        kind = "complex " * ("complex" in record["filter"])
        sentences.append(f"The {kind}volumes were filtered jointly, by their principal components.")
    if levels := [level for level in get("sigma", ()) if level > 0]:
        how = _ESTIMATES.get(get("noise_estimate") or "", get("noise_origin", "measured"))
        sentences.append(
            f"The noise was {how}, and its standard deviation was {statistics.median(levels):.3g}."
        )
    if get("rician"):
        coils = get("coils")
        law = "Rician law" if coils == 1 else f"noncentral chi law for {coils} coils"
        how = f"inverting the mean of the {law} (Koay and Basser, 2006)"
        how = how if coils else "subtracting the noise's variance from the squared magnitude"
        sentences.append(f"The noise floor was then removed by {how}.")
    if get("keep_noise"):
        sentences.append(f"Of what was removed, {record['keep_noise']:.0%} was added back.")
    if clauses := Measurements(**get("measurements", {})).clauses():
        sentences.append(f"Measured on this scan, {'; '.join(clauses)}.")
    return sentences
