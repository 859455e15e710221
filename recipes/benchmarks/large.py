"""A file of ten million rows, and LM2 for 100 products.

python recipes/benchmarks/large.py
"""

import tempfile
from collections.abc import Callable
from pathlib import Path

import pandas as pd
import pyarrow
import pyarrow.csv
from measure import hardware, measure

import torchproxy as tp


def pandas_task(path: Path) -> Callable[[], int]:
    return lambda: len(pd.read_csv(path))


def reader_task(path: Path, tensors: bool) -> Callable[[], int]:
    """Read and check the choices. With ``tensors``, also parse the variables and lay them out for a model."""
    tp.ChoiceData, tp.MixedLogit  # noqa: B018  (the imports are not timed)

    def run() -> int:
        data = tp.ChoiceData.from_long(path)
        return len(data.batch(tp.MixedLogit(data.products, ["price", "position"])) if tensors else data)

    return run


def lm2_task() -> Callable[[], str]:
    shop = tp.datasets.simulate_shop(100, 10_000, shelf=8)
    fit = tp.fit(tp.MixedLogit(shop.data.products, ["price"], rank=2), shop.data, shop.attributes)
    return lambda: tp.lm2(fit, draws=1000).searched


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        path, table = Path(folder) / "choices.csv", tp.datasets.simulate_shop(10, 1_000_000, shelf=10).choices
        pyarrow.csv.write_csv(pyarrow.table(table.assign(position=table.index % 10)), path)
        rows = {
            "`pandas.read_csv`": measure(pandas_task, path, repeats=7),
            "`from_long`, which reads and checks the choices": measure(reader_task, path, False, repeats=7),
            "That, and parsing two variables into a model's tensors": measure(reader_task, path, True, repeats=7),
        }
    print(f"{hardware()}\n\n| Large inputs | Seconds | Times pandas | Peak GB |\n" + "| --- " * 4 + "|")
    for name, row in rows.items():
        print(
            f"| {name} | {row.seconds:.2f} | {row.seconds / rows['`pandas.read_csv`'].seconds:.2f} | "
            f"{row.gigabytes:.2f} |",
            flush=True,
        )
    row = measure(lm2_task)
    print(f"| `tp.lm2`, 100 products and 10,000 consumers | {row.seconds:.0f} | | {row.gigabytes:.2f} |")
    print(f"\nIt searched {row.value}.")
