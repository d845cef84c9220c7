"""torchdiff demo."""

import gzip
import itertools
from pathlib import Path

import click

from torchdiff.cli import methods, options
from torchdiff.cli.guard import Inputs
from torchdiff.cli.options import FILE


@click.command()
@click.option("--output-dir", type=FILE, help="Where to write.  [default: a new torchdiff-demo]")
@options.overwrite
def demo(output_dir: Path | None, overwrite: bool) -> None:
    """Denoise a bundled MR slice, and draw the result."""
    import numpy as np
    import torch
    from matplotlib import cbook

    from torchdiff import io
    from torchdiff.cli.denoiser import Settings
    from torchdiff.cli.job import denoise_files
    from torchdiff.phantoms import add_noise

    names = (Path(f"torchdiff-demo{f'-{n}' if n > 1 else ''}") for n in itertools.count(1))
    folder = output_dir or next(name for name in names if overwrite or not name.exists())
    folder.mkdir(parents=True, exist_ok=True)
    source, output, report = (folder / n for n in ("head.nii.gz", "clean.nii.gz", "report.png"))
    options.check_outputs(output, report, overwrite, Inputs([]))
    Inputs([]).check_free(source, overwrite)

    sample = Path(str(cbook.get_sample_data("s1045.ima.gz", asfileobj=False)))
    pixels = np.frombuffer(gzip.decompress(sample.read_bytes()), ">u2").reshape(256, 256)
    image = torch.from_numpy(np.rot90(pixels, -1).astype(np.float32, order="C"))
    sigma = 0.05 * float(image.max())
    noisy = add_noise(image[None, None], sigma, kind="rician", seed=0)
    sagittal = np.array([[0, 0, 1, 0], [-1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 1.0]])
    io.write(io.Scan(noisy, sagittal), source, overwrite=overwrite)
    click.echo(f"A real head slice, with Rician noise of sigma {sigma:.4g} added to its own.")
    click.echo(f"$ torchdiff denoise {source} -o {output} --rician --report {report}")
    choice = methods.choose(None, None, None, {})
    denoise_files({source: output}, report, choice, Settings(rician=True, overwrite=overwrite))
    click.echo(f"Open {report} to see the result.")
