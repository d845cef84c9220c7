"""Compile the Triton kernels for real GPUs, which needs none, and print their use of registers.

It fails if one does not compile, or if one of a default layer spills registers.
"""

import os

os.environ.pop("TRITON_INTERPRET", None)

import re
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import torch
import triton
from common import parser, table
from counting import call_of, count
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

import torchdiff as td
from torchdiff.kernels.gpu import OPTIONS

TARGETS = (75, 80, 90)
_SHARED_MEMORY = 2**16  # bytes for one program on sm_75, which has the least
_POINTERS = {
    torch.float32: "*fp32",
    torch.float64: "*fp64",
    torch.uint8: "*u8",
    torch.int64: "*i64",
}
_VOLUME, _SLICES = (1, 1, 96, 96, 96), (2, 1, 181, 217)


def _jobs() -> dict[str, tuple[bool, Any]]:
    """Return the jobs by name, each with whether it uses its layer's default options."""
    learning = {"learn": True, "backend": "triton"}
    plain = td.PeronaMalik(learn="kappa", backend="triton")
    everything = td.PeronaMalik(
        kappa=9.0,
        edge_stop="rational",
        alpha=0.5,
        connectivity=3,
        presmooth=0.6,
        fidelity=0.1,
        **learning,
    )
    mask = torch.empty(_VOLUME, dtype=torch.bool, device="meta")
    tukey = td.PeronaMalik(kappa=9.0, edge_stop="tukey", backend="triton")
    mri, implicit = td.pretrained("mri", **learning), td.ImplicitDiffusion(backend="triton")
    return {
        "PeronaMalik": (True, call_of(plain, _VOLUME, True)),
        "mri-fast": (True, call_of(td.pretrained("mri-fast", **learning), _VOLUME, True)),
        "mri": (True, call_of(mri, _VOLUME, True)),
        "mri, with a given sigma": (True, call_of(mri, _VOLUME, True, sigma=5.0)),
        "mri on slices": (True, call_of(mri, _SLICES, True)),
        "mri on thick slices": (True, call_of(mri, (1, 1, 181, 217, 20), True, spacing=(1, 1, 5))),
        "ImplicitDiffusion": (True, call_of(implicit, _VOLUME, False)),
        "WeightedDiffusion": (
            True,
            call_of(td.WeightedDiffusion(iterations=1, **learning), (1, 2, 96, 96, 96), True),
        ),
        "Every option, three channels": (
            False,
            call_of(everything, (1, 3, 96, 96, 96), True, mask=mask),
        ),
        "mri, indexed in 64 bits": (
            False,
            call_of(mri, (1, 1, 400, 400, 400), True, sigma=5.0),
        ),
        "Tukey, indexed in 64 bits": (False, call_of(tukey, (2, 1, 1024, 1024, 1024), True)),
    }


def _source(kernel: Any, arguments: tuple, constants: dict) -> tuple[ASTSource, int]:
    """Return the kernel as a launch with aligned pointers specialises it, and its number of
    warps."""
    signature, fixed, aligned = {}, dict(constants), {}
    warps = fixed.pop("num_warps", 4)
    for index, (parameter, value) in enumerate(zip(kernel.params, arguments, strict=False)):
        is_special = isinstance(value, int) and not parameter.do_not_specialize
        if value is None or (is_special and value == 1):
            fixed[parameter.name] = value
            continue
        signature[parameter.name] = _POINTERS.get(
            value, "i32" if isinstance(value, int) and value < 2**31 else "i64"
        )
        if value in _POINTERS or (is_special and value % 16 == 0):
            aligned[index,] = [["tt.divisibility", 16]]
    signature = {name: signature.get(name, "constexpr") for name in kernel.arg_names}
    return ASTSource(kernel, signature, fixed, aligned), warps


def _registers_and_spills(source: ASTSource, warps: int, target: int) -> tuple[int, int]:
    options = OPTIONS | {"num_warps": warps}
    compiled = triton.compile(source, GPUTarget("cuda", target, 32), options)
    if compiled.metadata.shared > _SHARED_MEMORY:
        raise SystemExit(f"{source.name} needs {compiled.metadata.shared} bytes of shared memory.")
    ptx = compiled.asm["ptx"]
    if "tf32" in ptx:
        raise SystemExit(f"{source.name} rounds to TF32 on sm_{target}.")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.cubin").write_bytes(compiled.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", "kernel.cubin"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if not (found := re.search(r"REG:(\d+) STACK:(\d+)", done.stdout)):
        raise SystemExit(done.stdout + done.stderr)
    return int(found[1]), int(found[2])  # what is spilled lies on the stack


def main() -> None:
    options = parser(__doc__, data=False)
    options.add_argument("--targets", type=int, nargs="+", default=TARGETS, help="such as 80")
    options.add_argument("--only", default="", help="a part of the names in the first column")
    chosen = options.parse_args()
    rows, spilling, known = [], [], {}
    for name, (is_default, job) in _jobs().items():
        if chosen.only not in name:
            continue
        launches = [_source(*launch) for launch in count(job, triton=True).kernels]
        for kernel in sorted({source.name for source, _ in launches}):
            variants = {s.hash(): (s, warps) for s, warps in launches if s.name == kernel}
            cells = []
            for target in chosen.targets:
                for key, variant in variants.items():
                    if (key, target) not in known:
                        known[key, target] = _registers_and_spills(*variant, target)
                found = [known[key, target] for key in variants]
                registers, spilled = map(max, zip(*found, strict=True))
                cells.append(f"{registers} / {spilled}")
                if spilled and is_default:
                    spilling.append(f"{kernel} of {name} on sm_{target}")
            rows.append((name, kernel, *cells))
    table("Registers / bytes spilled", ["", "Kernel", *[f"sm_{t}" for t in chosen.targets]], rows)
    if spilling:
        raise SystemExit(f"Registers spill in: {', '.join(spilling)}.")


if __name__ == "__main__":
    main()
