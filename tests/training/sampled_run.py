"""Run as a script by test_lightning.py: the sampled method on some processes, or killed after some epochs."""

import sys

import torch

import torchproxy as tp
from tests.training.killed_run import Kill


def run(folder=None, **options):
    drawn = tp.datasets.simulate_catalogue(40, 301, choices=6, shelf=4, rank=3, held_out=2)
    model = tp.MixedLogit(drawn.products, ["price"], rank=3)
    tuning = tp.Tuning(
        "full", max_epochs=3, batch_size=60, nodes=32, min_gain=0, residual_penalty=[2, 50], head_penalty=4
    )
    with torch.random.fork_rng():
        torch.manual_seed(0)
        encoder = torch.nn.Linear(384, 9, dtype=torch.float64)
    trainer = {"enable_progress_bar": False, **options}
    return tp.finetune(model, drawn.data, encoder, drawn.embeddings, tuning, trainer=trainer, checkpoints=folder)


if __name__ == "__main__":
    if sys.argv[1] == "kill":
        run(sys.argv[2], callbacks=[Kill(int(sys.argv[3]))])
    else:
        fit = run(strategy="ddp", devices=2)
        if torch.distributed.get_rank() == 0:
            fit.save(sys.argv[2])
