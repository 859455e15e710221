"""Run as a script by test_lightning.py: one step on 1 or 2 processes, saving its gradients and validation loss."""

import sys

import lightning
import torch

import torchproxy as tp


class Record(lightning.Callback):
    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.gradients = {
            name: value.grad.clone() for name, value in module.named_parameters() if value.grad is not None
        }


if __name__ == "__main__":
    processes, target = int(sys.argv[1]), sys.argv[2]
    shop = tp.datasets.simulate_shop(n_products=7, n_consumers=1001, shelf=4)
    data = shop.data.with_second_choices(shop.second_choices // 5)
    model = tp.MixedLogit(data.products, ["price"], ["price"], rank=2)
    network = tp.ProxyNetwork(
        "sentence-transformers/all-MiniLM-L6-v2", shop.texts, model.products, 2, depth="top", layers=1, bfloat16=False
    )
    network.head.bias.data += 0.3  # So that the penalty has a gradient too.
    (kept, held_out), record = next(data.folds(3, seed=0)), Record()
    options = {"strategy": "ddp", "devices": processes} if processes > 1 else {}
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=1, callbacks=[record], **quiet, **options)
    trainer.fit(tp.ChoiceModule(model, network), datamodule=tp.ChoiceDataModule(kept, model, held_out))
    if trainer.is_global_zero:
        torch.save({"gradients": record.gradients, "metrics": dict(trainer.callback_metrics)}, target)
