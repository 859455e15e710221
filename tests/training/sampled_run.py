"""Run as a script by test_lightning.py: gradient steps on some processes, or killed after some epochs."""

import sys
from unittest.mock import patch

import torch

import torchproxy as tp
from tests.training.killed_run import Kill


def run(folder=None, learned=False, **options):
    """Given penalties and an encoder, or a learned prior on a log, where the shortest blocks are made to win."""
    drawn = tp.datasets.simulate_catalogue(40, 301, choices=6, shelf=4, rank=3, held_out=2)
    model, data = tp.MixedLogit(drawn.products, ["price"], rank=3), drawn.data
    tuning = tp.Tuning(
        "full", max_epochs=3, batch_size=60, nodes=32, min_gain=0, residual_penalty=[2, 50], head_penalty=4
    )
    if learned:
        log = tp.datasets.simulate_catalogue(40, 101, choices=20, shelf=40, rank=8, held_out=2).choices.query("choice")
        data = tp.ChoiceData.from_purchases(log, panel="person")
        model, tuning = tp.MixedLogit(data.products, rank=8), tp.Tuning(max_epochs=8, nodes=32)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        encoder = torch.nn.Linear(384, 9, dtype=torch.float64)
    trainer = {"enable_progress_bar": False, **options}
    with patch("torchproxy.training.trials._BLOCK_MARGIN", -1e9):
        return tp.finetune(model, data, encoder, drawn.embeddings, tuning, trainer=trainer, checkpoints=folder)


if __name__ == "__main__":
    learned = sys.argv[-1] == "True"
    if sys.argv[1] == "kill":
        run(sys.argv[2], learned, callbacks=[Kill(int(sys.argv[3]))])
    else:
        fit = run(None, learned, strategy="ddp", devices=2)
        if torch.distributed.get_rank() == 0:
            fit.save(sys.argv[2])
