"""Train under Lightning with mixed precision and weight averaging, then calibrate and reload.

    pip install lightning scikit-learn
    python examples/lightning_module.py

The data are scikit-learn's copy of the diabetes study of Efron, Hastie, Johnstone and Tibshirani.
"""

import lightning
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging
from sklearn.datasets import load_diabetes
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, random_split

import torchcdp
from torchcdp.nn import MixtureHead


class Regressor(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.model = torchcdp.ConformalRegressor(
            nn.Sequential(nn.Linear(10, 32), nn.ReLU(), MixtureHead(32, components=2)), k=2
        )

    def training_step(self, batch):
        return self.model.loss(*batch)

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), lr=3e-3)

    def on_save_checkpoint(self, checkpoint):
        # Weight averaging saves its own copy of the module, which was never calibrated. Once
        # training is over, this module has the averaged parameters too.
        if self.trainer.state.finished:
            checkpoint["state_dict"] = self.state_dict()


def main(epochs=30, path="calibrated.ckpt"):
    torch.manual_seed(0)
    x, y = (torch.tensor(values, dtype=torch.float32) for values in load_diabetes(return_X_y=True))
    train, calibration, test = random_split(TensorDataset(x / x.std(0), y), [242, 100, 100])

    module = Regressor()
    module.model.net[-1].adapt(train[:][1])
    trainer = lightning.Trainer(
        max_epochs=epochs,
        devices=1,
        precision="bf16-mixed",
        callbacks=[EMAWeightAveraging(decay=0.95)],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
    )
    trainer.fit(module, DataLoader(train, batch_size=32, shuffle=True))
    module.model.calibrate(calibration)
    trainer.save_checkpoint(path)

    sets = Regressor.load_from_checkpoint(path, map_location="cpu").model.predict(test)
    coverage, size = sets.contains(test[:][1]).double().mean(), sets.volume.mean()
    print(f"coverage {coverage:.2f}, mean size {size:.0f}")
    return coverage, size


if __name__ == "__main__":
    main()
