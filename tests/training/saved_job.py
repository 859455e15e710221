"""The job whose checkpoints are kept under tests/saved. Format 1 ran it exactly, and format 2 on sampled nodes."""

import lightning

import torchproxy as tp


class NoTraining(lightning.Callback):
    def on_train_batch_start(self, *arguments):
        raise AssertionError("The checkpoints were not used.")


def run(folder, *callbacks):
    shop = tp.datasets.simulate_shop(n_products=51, n_consumers=2500, shelf=6)
    model = tp.MixedLogit(shop.data.products, ["price"], rank=1)
    options = {"callbacks": list(callbacks), "enable_progress_bar": False}
    tuning = tp.Tuning(folds=0, max_epochs=2)
    return tp.finetune(model, shop.data, None, shop.attributes[["roast"]], tuning, trainer=options, checkpoints=folder)
