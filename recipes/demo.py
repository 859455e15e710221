"""From a real shop's purchase log to named substitutes. If the log cannot be had, it runs the simulated shop.

make demo
"""

import runpy
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torchproxy as tp

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
SHOWN = ["lunch bag spaceboy design", "alarm clock bakelike red", "chocolate hot water bottle"]
NEW = "lunch bag blue dinosaurs"
PATIENCE = 10


@contextmanager
def step(what: str) -> Iterator[None]:
    """Say what is being done, and again every few seconds."""
    began = time.perf_counter()
    done = threading.Event()

    def remind() -> None:
        while not done.wait(PATIENCE):
            print(f"  ... {time.perf_counter() - began:.0f} s", flush=True)

    print(what, flush=True)
    threading.Thread(target=remind, daemon=True).start()
    try:
        yield
    finally:
        done.set()


def real_shop() -> None:
    retail = tp.datasets.load_retail()
    names = retail.texts
    data = retail.split().data
    with step(f"REAL purchases, from Daqing Chen's Online Retail: {data}\nTuning MiniLM's embeddings on them."):
        model = tp.MixedLogit(data.products, rank=32)
        fit = tp.finetune(model, data, ENCODER, names, trainer={"enable_progress_bar": False})
    print(
        f"{fit.tuning}\n\nWhere a product's buyers would go without it. The log has no prices, so some are complements."
    )
    ids = {names[product]: product for product in data.products}
    closest = tp.substitutes(fit, k=2, products=[ids[name] for name in SHOWN]).drop(columns="rank")
    shares = data.times_chosen() / len(data)
    closest["plain logit"] = closest["to_product"].map(shares) / (1 - closest["from_product"].map(shares))
    print(closest.replace(names.to_dict()).to_string(index=False, float_format="{:.2%}".format))
    with step(f"\nWhere the buyers of a new {NEW!r} would come from, by its name alone:"):
        entry = tp.predict_entry(fit, tp.embed(fit, {"new": NEW})).nlargest(3, "fraction").replace(names.to_dict())
    print(entry[["from_product", "fraction"]].to_string(index=False, float_format="{:.2%}".format))


if __name__ == "__main__":
    try:
        with step("Reading Online Retail. The first time, that downloads it and takes a minute."):
            tp.datasets.load_retail()
    except tp.InputError as error:
        with step(f"{error}\nFalling back on a SIMULATED shop."):
            runpy.run_path(str(Path(__file__).with_name("simulated_shop.py")))
    else:
        real_shop()
