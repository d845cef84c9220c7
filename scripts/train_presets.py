"""Train the "mri" and "ct" presets: about 50 minutes, on two cores side by side.

One core trains the model for MR volumes. The other trains the one for MR slices, then both CT
models. Each runs for a fixed time on one thread, so a rerun gives a model of the same quality and
not the same numbers. `--part` trains one model alone, and `--assemble` packs the four.
"""

import ctypes
import math
import subprocess
import sys
import time
from pathlib import Path

import torch
from common import parser
from presets.examples import Examples
from presets.soap import Soap
from torch import Tensor

import torchdiff as td
from torchdiff.schemes.per_dimension import PerDimension

MINUTES = {"mri-3": 42.0, "mri-2": 6.0, "ct-2": 3.0, "ct-3": 10.0}
"""Of processor time."""
BATCHES = {2: (6, (40, 40)), 3: (2, (18, 18, 18))}
RATE = 0.007


def without_bias(y: Tensor, sigma: Tensor) -> Tensor:
    """`remove_rician_bias`, with a chord in place of the root's infinitely steep start."""
    steep = y < 1.3 * sigma
    root = (y.square() - sigma.square()).where(~steep & (sigma > 0), 1.0).sqrt()
    return y.where(sigma == 0, root.where(~steep, y * math.sqrt(1 - 1.3**-2)))


def train(part: str, data: Path, work: Path, minutes: float) -> None:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    if sys.platform == "linux":  # keep freed memory: mapping it anew takes a third of the time
        for option in (-1, -3):
            ctypes.CDLL(None).mallopt(option, 1 << 30)
    ndim, ct = int(part[-1]), part.startswith("ct")
    start = td.load(work / "mri-2.json").weights if part == "ct-2" else {}
    layer = td.FilterBankDiffusion(
        ndim=ndim, **start, learn=("analysis", "encode", "decode", "synthesis", "pull")
    )
    examples, optimiser = Examples(data, ct, seed=0), Soap(layer.parameters(), RATE)
    began, steps, losses = time.process_time(), 0, []
    while (done := (time.process_time() - began) / (60 * minutes)) < 1:
        steps += 1
        optimiser.param_groups[0]["lr"] = RATE * min(steps / 30, 1) * (1 - done) ** 1.5
        noisy, clean, sigma, rician = examples.batch(*BATCHES[ndim])
        error = (without_bias(layer(noisy, sigma=sigma), rician) - clean) / sigma
        # Decibels, so that all noise levels count alike; the floor keeps blank patches in check.
        loss = (error.square().flatten(1).mean(1) + 0.02).log().mean()
        optimiser.zero_grad()
        loss.backward()
        if torch.nn.utils.clip_grad_norm_(layer.parameters(), 1.0).isfinite():
            optimiser.step()
        losses.append(loss.item() * 10 / math.log(10))
        if steps % 1000 == 0:
            print(
                f"{part}: {done:.0%}, step {steps}, {sum(losses[-1000:]) / 1000:.2f} dB", flush=True
            )
            td.save(layer, work / f"{part}.json")
    td.save(layer, work / f"{part}.json")


def assemble(work: Path, output: Path) -> None:
    for name in ("mri", "ct"):
        slices, volumes = (
            td.FilterBankDiffusion(
                ndim=ndim,
                noise="local",
                **{
                    k: w.detach().round(decimals=5)
                    for k, w in td.load(work / f"{name}-{ndim}.json").weights.items()
                },
            )
            for ndim in (2, 3)
        )
        td.save(PerDimension(slices=slices, volumes=volumes), output / f"{name}.json")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--part", nargs="+", choices=MINUTES)
    arguments.add_argument("--assemble", action="store_true")
    arguments.add_argument("--share", type=float, default=1.0, help="of the usual training time")
    arguments.add_argument("--work", type=Path, default=Path("results"))
    arguments.add_argument(
        "--output", type=Path, default=Path(__file__).parents[1] / "torchdiff/presets"
    )
    options = arguments.parse_args()
    options.work.mkdir(parents=True, exist_ok=True)
    for part in options.part or ():
        train(part, options.data, options.work, MINUTES[part] * options.share)
    if not options.part and not options.assemble:
        line = [sys.executable, *sys.argv, "--part"]
        jobs = [
            subprocess.Popen([*line, *parts]) for parts in (["mri-3"], ["mri-2", "ct-2", "ct-3"])
        ]
        if any([job.wait() for job in jobs]):  # noqa: C419 (wait for both)
            raise SystemExit("Training failed; the presets were left as they were.")
    if not options.part:
        assemble(options.work, options.output)


if __name__ == "__main__":
    main()
