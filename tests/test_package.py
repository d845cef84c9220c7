import subprocess
import sys


def loaded_after(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    output = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
    return set(output.stdout.decode().split())


def test_the_layers_load_nothing_heavy():
    modules = loaded_after(
        "import torchdiff as td\n[getattr(td, n) for n in td.__all__ if n[0].isupper()]"
    )
    assert not modules & {"lightning", "matplotlib", "pydicom", "numba", "torch._dynamo"}


def test_training_on_the_fused_kernel_does_not_load_the_compiler():
    code = "import torch, torchdiff\n"
    code += "torchdiff.PeronaMalik(learn=True)(torch.rand(1, 1, 9, 9)).sum().backward()"
    modules = loaded_after(code)
    assert "numba" in modules
    assert "torch._dynamo" not in modules


def test_the_help_does_not_load_torch():
    code = "from torchdiff.cli import commands\ncommands(['--help'], standalone_mode=False)"
    assert not loaded_after(code) & {"torch", "numpy"}
