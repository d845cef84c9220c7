"""Runs that need processes of their own."""

import os
import subprocess
import sys
import time

import pytest
import torch

import torchdiff as td
from tests.helpers import close, noisy_ball, save_nifti

LOOPBACK = os.environ | {
    "MASTER_ADDR": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
}

DDP = """
import lightning, torch, torchdiff as td

class Note(lightning.Callback):
    def on_train_batch_start(self, trainer, module, batch, index):
        seeds.append(batch["seed"])

seeds, layer = [], td.PeronaMalik(learn=True)
trainer = lightning.Trainer(
    max_steps=6, accelerator="cpu", devices=2, strategy="ddp", logger=False,
    enable_checkpointing=False, callbacks=[Note()],
)
trainer.fit(td.training.SURE(layer), td.training.PatchData(["a.nii", "b.nii"], batches=6))
torch.save((layer.state_dict(), seeds), f"rank{trainer.global_rank}.pt")
trainer.strategy.barrier()
"""


@pytest.mark.slow
def test_two_processes_see_different_batches_and_end_equal(tmp_path):
    for seed, name in enumerate(("a.nii", "b.nii")):
        save_nifti(tmp_path / name, noisy_ball(16, 18, 14, seed=seed))
    (tmp_path / "train.py").write_text(DDP)
    subprocess.run(
        [sys.executable, "train.py"], cwd=tmp_path, env=LOOPBACK, check=True, timeout=240
    )
    (first, seen), (second, others) = (torch.load(tmp_path / f"rank{rank}.pt") for rank in (0, 1))
    close(first, second, 0)
    assert len({*seen, *others}) == 12
    assert first["raw_kappa"] != td.PeronaMalik(learn=True).raw_kappa


@pytest.mark.slow
def test_a_killed_fit_resumes(run, refused, tmp_path):
    save_nifti("a.nii", noisy_ball(24, 25, 26))
    line = ["fit", "a.nii", "--method", "perona-malik", "--steps", "60", "--checkpoints", "run"]
    with subprocess.Popen(
        [sys.executable, "-m", "torchdiff", *line, "-o", "layer.json"]
    ) as process:
        while not (tmp_path / "run/last.ckpt").exists() and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    assert not (tmp_path / "layer.json").exists()
    assert "another filter" in refused(*line, "--connectivity", 2, "-o", "layer.json")
    assert "Resuming" in run(*line, "-o", "layer.json")
    run(*line[:-2], "-o", "unbroken.json")
    close(td.load("layer.json").state_dict(), td.load("unbroken.json").state_dict(), 1e-3)
