"""Draw the README's picture: Colin27's quality crop with 7% Rician noise, before and after."""

from pathlib import Path

from common import parser, psnr, quality_case, unbiased
from matplotlib.figure import Figure

import torchdiff as td

if __name__ == "__main__":
    clean, noisy, _ = quality_case(parser(__doc__).parse_args().data, 7)
    result = unbiased(td.pretrained("mri"), noisy)
    images = {
        f"With 7% noise: {psnr(noisy, clean):.1f} dB": noisy,
        f"torchdiff denoise --rician: {psnr(result, clean):.1f} dB": result,
        "The original": clean,
    }
    figure = Figure(figsize=(9, 3.25), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, 3), images.items(), strict=True):
        axes.imshow(
            image[0, 0, :, :, 18].T, "gray", clim=(20, 135), origin="lower", interpolation="nearest"
        )
        axes.set_title(title, fontsize=10)
        axes.axis("off")
    figure.savefig(Path(__file__).parents[1] / "docs/before-after.png", dpi=100)
