"""Run as a script by test_lightning.py: fine-tune with checkpoints, and kill the process after some epochs."""

import os
import signal
import sys

import lightning

import torchproxy as tp


class Kill(lightning.Callback):
    def __init__(self, after):
        self.left = after

    def state_dict(self):
        return {}  # It counts on from one run into the next.

    def on_train_epoch_start(self, trainer, module):
        if self.left == 0:
            os.kill(os.getpid(), signal.SIGKILL)
        self.left -= 1


def run(folder, callback):
    shop = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4)
    tuning = tp.Tuning("top", layers=1, folds=2, max_epochs=4, min_gain=0, batch_size=700)
    model, options = (
        tp.MixedLogit(shop.data.products, ["price"], rank=2),
        {"callbacks": [callback], "enable_progress_bar": False},
    )
    return tp.finetune(
        model,
        shop.data,
        "sentence-transformers/all-MiniLM-L6-v2",
        shop.texts,
        tuning,
        trainer=options,
        checkpoints=folder,
    )


if __name__ == "__main__":
    run(sys.argv[1], Kill(int(sys.argv[2])))
