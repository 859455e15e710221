"""Your own Lightning script: train a hub encoder under MixedLogit on a panel, then hand the outcome to tp.correct.

python recipes/own_lightning.py

Each step embeds all the products, which suits a few dozen. For thousands, use tp.finetune or tp.ChoiceLoss.
"""

import lightning
import torch

import torchproxy as tp


class Demand(lightning.LightningModule):
    """``products`` is a ProxyNetwork, or frozen ``[J, width]`` embeddings in the order of ``model.products``."""

    def __init__(self, model: tp.MixedLogit, products: tp.ProxyNetwork | torch.Tensor) -> None:
        super().__init__()
        self.model = model
        self.embeddings = products if torch.is_tensor(products) else None
        self.network = tp.ProjectionHead(products, model.rank) if torch.is_tensor(products) else products

    def proxies(self) -> torch.Tensor:
        """[J, r], in the order of model.products. Any differentiable function will do."""
        return self.network() if self.embeddings is None else self.network(self.embeddings)

    def training_step(self, batch: tp.ChoiceBatch) -> torch.Tensor:
        # model.loss keeps a person's choices together. A loss on model(batch) would drop the panel and any weights.
        return self.model.loss(batch, self.proxies()) / len(batch)

    def configure_optimizers(self) -> dict[str, object]:
        trained = {name: weight for name, weight in self.named_parameters() if weight.requires_grad}
        encoder = [trained.pop(name) for name in list(trained) if name.startswith("network.encoder.")]
        optimizer = torch.optim.Adam([{"params": trained.values(), "lr": 0.05}, {"params": encoder, "lr": 2e-5}])
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.estimated_stepping_batches)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


shop = tp.datasets.simulate_shop(n_products=8, n_consumers=600, shelf=4, choices=8)
data = tp.ChoiceData.from_long(shop.choices, panel="person")
model = tp.MixedLogit(data.products, variables=["price"], rank=2)
network = tp.ProxyNetwork("sentence-transformers/all-MiniLM-L6-v2", shop.texts, model.products, 2, depth="top")
module = Demand(model, network)

trainer = lightning.Trainer(accelerator="cpu", max_epochs=40, logger=False, enable_checkpointing=False)
trainer.fit(module, datamodule=tp.ChoiceDataModule(data, model, batch_size=150))

# fit_at takes the parameters as training left them. tp.fit would re-estimate them for these proxies.
fit = tp.fit_at(model, data, network.to_frame())
result = tp.correct(fit, tp.SecondChoice())
table = result.to_frame().merge(shop.truth())
print(tp.lm1(fit))
print(f"The intervals cover {table['truth'].between(table['lower'], table['upper']).mean():.0%} of the true values.")
print(tp.hit_rate(result, shop.second_choices))
