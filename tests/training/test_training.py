import math

import lightning
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import torchdiff as td
from tests.helpers import ball, brain, close, correlated_noise, noisy_ball, save_nifti
from torchdiff.phantoms import add_noise
from torchdiff.training import SURE, AddedNoise, Noise2Noise, PatchData, Segmentation, Supervised

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


def fit(module, data, steps, ckpt_path=None, **options):
    options = {"enable_checkpointing": False, "enable_progress_bar": False} | options
    trainer = lightning.Trainer(
        max_steps=steps, accelerator="cpu", logger=False, enable_model_summary=False, **options
    )
    trainer.fit(module, data, ckpt_path=ckpt_path)
    return trainer


def noisy(seed=0):
    return add_noise(brain(), 12.0, seed=seed)


def score(kappa):
    return td.metrics.psnr(td.PeronaMalik(kappa=kappa)(noisy()), brain()).item()


@pytest.fixture(scope="module")
def best():
    return max((12 * 2 ** (k / 4) for k in range(-2, 12)), key=score)


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.25, 4])
@pytest.mark.parametrize(
    "setup",
    [
        lambda layer: (Supervised(layer), PatchData(noisy(), targets=brain())),
        lambda layer: (AddedNoise(layer, sigma=12.0), PatchData(brain())),
        lambda layer: (SURE(layer), PatchData(noisy())),
        lambda layer: (Noise2Noise(layer), PatchData(noisy(), second=noisy(1))),
    ],
    ids=["supervised", "added", "sure", "noise2noise"],
)
def test_every_objective_finds_the_best_threshold(best, start, setup):
    layer = td.PeronaMalik(kappa=start * best, learn="kappa")
    trainer = fit(*setup(layer), 80)
    assert score(layer.kappa.item()) > score(best) - 0.1
    assert trainer.callback_metrics["kappa"].item() == pytest.approx(layer.kappa.item(), rel=0.01)


def test_sure_estimates_the_true_error():
    layer = td.PeronaMalik()
    estimate = SURE(layer, sigma=12.0)._loss({"image": noisy(), "seed": 0})
    truth = (layer(noisy(), sigma=12.0) - brain()).square().mean() / 144
    assert estimate.item() == pytest.approx(truth.item(), abs=0.01)


def test_a_pair_filter_learns_from_references_and_never_from_its_own_half():
    data, layer = (
        PatchData(noisy(), second=noisy(1), targets=brain(), patch_size=16),
        td.CorrelationDiffusion(tau=0.05, cycles=1, learn=True),
    )
    with pytest.raises(ValueError, match="would reach the layer"):
        fit(Noise2Noise(layer), data, 1)
    fit(Supervised(layer), data, 10)
    assert layer.tau > 0.06


@pytest.mark.parametrize("frozen", [True, False])
def test_segmentation_moves_the_network_only_if_it_is_free(frozen):
    network = torch.nn.Sequential(torch.nn.BatchNorm2d(1), torch.nn.Conv2d(1, 2, 1))
    before, layer = (
        {k: v.clone() for k, v in network.state_dict().items()},
        td.PeronaMalik(learn=True),
    )
    loader = DataLoader(TensorDataset(noisy_ball(20, 24), (ball(20, 24) > 120).long()))
    fit(Segmentation(layer, network, frozen=frozen, sigma=5.0), loader, 3)
    assert all(torch.equal(before[k], v) for k, v in network.state_dict().items()) == frozen
    assert layer.kappa.factor.item() != pytest.approx(2)


def test_a_resumed_run_ends_where_an_unbroken_one_does(tmp_path):
    class Interrupt(lightning.Callback):
        def on_train_epoch_start(self, trainer, module):
            if trainer.current_epoch == 2:
                raise RuntimeError("power cut")

    def run(**options):
        module = SURE(td.PeronaMalik(learn=True))
        fit(module, PatchData(noisy(), patch_size=12, batches=3), 12, **options)
        return module

    with pytest.raises(RuntimeError, match="power cut"):
        run(enable_checkpointing=True, default_root_dir=tmp_path, callbacks=[Interrupt()])
    (path,) = tmp_path.rglob("*.ckpt")
    close(run(ckpt_path=path).state_dict(), run().state_dict(), 1e-6)
    stored = SURE.load_from_checkpoint(path, weights_only=True)
    close(stored.state_dict(), torch.load(path)["state_dict"], 0)


def test_subjects_are_split_whole_and_patches_line_up(tmp_path):
    for subject in range(5):
        for run in (1, 2):
            for folder, shift in (("noisy", 0), ("clean", 0.5)):
                path = tmp_path / folder / f"sub-{subject}" / f"sub-{subject}_run-{run}.nii"
                path.parent.mkdir(parents=True, exist_ok=True)
                save_nifti(
                    path,
                    noisy_ball(20, 24, 9) + 1000 * subject + shift,
                    torch.diag(torch.tensor([1, 1, 4, 1.0])).numpy(),
                )
    data = PatchData(
        tmp_path / "noisy", targets=tmp_path / "clean", patch_size=(8, 8, 12), validation=0.4
    )
    seen = [
        {int(b["image"].min() // 1000) for b in loader}
        for loader in (data.train_dataloader(), data.val_dataloader())
    ]
    assert [f"sub-{s}" for s in sorted(seen[1])] == data.validation_subjects
    assert len(seen[1]) == 2 and seen[0] == set(range(5)) - seen[1]
    batch = next(iter(data.train_dataloader()))
    assert batch["image"].shape == (4, 1, 8, 8, 12) and list(batch["spacing"]) == [1, 1, math.inf]
    assert batch["mask"][..., :9].all() and not batch["mask"][..., 9:].any()
    close(batch["target"][..., :9], batch["image"][..., :9] + 0.5, 1e-3)
    (tmp_path / "clean/sub-0/sub-0_run-1.nii").unlink()
    with pytest.raises(ValueError, match=r"0 files named sub-0_run-1\.nii"):
        PatchData(tmp_path / "noisy", targets=tmp_path / "clean")


def test_a_layer_without_parameters_is_refused():
    with pytest.raises(ValueError, match="learn=True"):
        fit(SURE(td.PeronaMalik()), PatchData(noisy()), 1)


def test_sure_allows_for_noise_correlation():
    x, layer = (
        brain() + 12 * correlated_noise(brain().shape[2:], 0.7),
        td.pretrained("mri-fast", ndim=3),
    )
    profile = td.profile_noise(
        x, repeat=brain() + 12 * correlated_noise((2, *x.shape[2:]), (0, 0.7, 0.7, 0.7))[1]
    )
    estimate = SURE(layer)._loss({"image": x, "seed": 0, "scan_noise": profile})
    truth = (layer(x, sigma=profile) - brain()).square().mean() / 144
    assert estimate.item() == pytest.approx(truth.item(), abs=0.08)


def test_training_tells_the_layer_the_noise_as_inference_does():
    x, given = noisy()[..., :32, :32, :32], []
    layer = td.pretrained("mri-fast", ndim=3, learn="kappa")
    layer.register_forward_pre_hook(
        lambda _, x, call: given.append(call["sigma"]), with_kwargs=True
    )
    fit(Supervised(layer), PatchData(x, targets=x, batch_size=1), 1)
    whole = td.profile_noise(x)
    close(
        [given[0].map(), given[0].correlation, given[0].uncertainty],
        [whole.map(), whole.correlation, whole.uncertainty],
        1e-5,
    )


def test_patches_have_one_size_whatever_the_scans():
    data = PatchData([noisy_ball(35, 51, 29), noisy_ball(21, 47, 33)], validation=0)
    assert {batch["image"].shape for batch in data.train_dataloader()} == {(4, 1, 32, 32, 32)}


def test_a_checkpoint_holds_its_loss(tmp_path):
    from monai.losses import DiceCELoss

    network, path = torch.nn.Conv2d(1, 2, 1), tmp_path / "last.ckpt"
    loader = DataLoader(TensorDataset(noisy_ball(20, 24), (ball(20, 24) > 120).long()))
    loss = DiceCELoss(to_onehot_y=True, softmax=True, weight=torch.tensor([1.0, 3.0]))
    module = Segmentation(td.PeronaMalik(learn=True), network, loss=loss)
    fit(module, loader, 1).save_checkpoint(path)
    again = Segmentation.load_from_checkpoint(path, network=network, weights_only=True)
    x, labels = next(iter(loader))
    close(again.loss(network(x), labels), loss(network(x), labels))

    def own(logits, labels):
        return logits.mean()

    module = Segmentation(td.PeronaMalik(learn=True), network, loss=own)
    fit(module, loader, 1).save_checkpoint(path)
    with pytest.raises(ValueError, match="give that again as loss="):
        Segmentation.load_from_checkpoint(path, network=network)
    assert Segmentation.load_from_checkpoint(path, network=network, loss=own).loss is own


def test_mirrored_patches_keep_their_partners_in_place():
    x = 100 + torch.arange(16.0 * 16).reshape(1, 1, 16, 16)
    data = PatchData(x, second=x + 1, batch_size=1)
    data.for_fitting(mirrors=True)
    batches = [data.train_dataloader().dataset[number] for number in range(24)]
    assert all(torch.equal(batch["second"], batch["image"] + 1) for batch in batches)
    assert {batch["image"][0, 0, 0, 0].item() for batch in batches} == {100, 115, 340, 355}
