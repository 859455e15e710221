"""Fine-tune through LightningCLI, with Lightning's own configs, loggers, callbacks and checkpoints.

pip install ".[demo]"
python recipes/lightning_cli.py --config configs/lightning/shop.yaml [--resume path/to/last.ckpt]
"""

from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

import torchproxy as tp
from torchproxy.datasets.tables import named_table


def source(path: str) -> object:
    return named_table(path.removeprefix("dataset:")) if path.startswith("dataset:") else path


class Choices(tp.ChoiceDataModule):
    def __init__(
        self, choices: str, variables: list[str], rank: int = 2, batch_size: int = 32_768, seed: int = 0
    ) -> None:
        self.everyone = tp.ChoiceData.from_long(source(choices))
        self.demand = tp.MixedLogit(self.everyone.products, variables, rank=rank)
        kept, held_out = next(self.everyone.folds(5, seed))
        super().__init__(kept, self.demand, held_out, batch_size, seed)


class Tuner(tp.ChoiceModule):
    def __init__(
        self,
        demand: tp.MixedLogit,
        texts: str,
        encoder: str,
        depth: str = "top",
        penalty: float = 1.0,
        learning_rate: float = 0.05,
    ) -> None:
        inputs = tp.read_texts(source(texts), "product_id")
        super().__init__(
            demand, tp.ProxyNetwork(encoder, inputs, demand.products, demand.rank, depth=depth), penalty, learning_rate
        )


class CLI(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--resume", type=str | None, default=None, help="a checkpoint to go on from")
        parser.link_arguments("data.demand", "model.demand", apply_on="instantiate")


if __name__ == "__main__":
    cli = CLI(Tuner, Choices, run=False, save_config_kwargs={"overwrite": True})
    cli.trainer.fit(cli.model, datamodule=cli.datamodule, ckpt_path=cli.config["resume"], weights_only=True)
    if cli.trainer.is_global_zero:
        fit = tp.fit(cli.model.model, cli.datamodule.everyone, cli.model.network.to_frame())
        print(tp.correct(fit, tp.SecondChoice()), tp.lm1(fit), sep="\n")
