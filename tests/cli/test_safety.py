"""The command line loses no fit and leaks no id."""

import html
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchproxy as tp
from tests.estimation.test_people import ids_in
from tests.test_folders import room_for
from torchproxy.cli import commands
from torchproxy.cli.job import Job
from torchproxy.cli.main import main
from torchproxy.cli.yaml_file import without_values
from torchproxy.folders import new_folder

pytestmark = pytest.mark.heavy

EARLIER = Path(__file__).parents[1] / "saved" / "format-6" / "results"
ADDRESSES = [f"person{number}@example.com" for number in range(60)]
CONFIG = """\
data:
  purchases: sales.csv
  product: SKU
  date: Date
  price: Price
  panel: Who
  exclude: {Who: [person7@example.com]}
model: {variables: [price]}
"""
RUN = ["run", "config.yaml", "--out", "out"]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    week = random.integers(8, size=300)
    prices = random.uniform(1, 3, (8, 4)).round(2)[week]
    bought = (random.gumbel(size=prices.shape) - prices).argmax(1)
    dates = pd.Timestamp("2026-01-05") + pd.to_timedelta(week, "W")
    sales = {"Date": dates, "Who": ADDRESSES * 5, "SKU": bought, "Price": prices[np.arange(300), bought]}
    pd.DataFrame(sales).to_csv("sales.csv", index=False)
    Path("config.yaml").write_text(CONFIG)


def test_results_hold_ids_only_on_request():
    assert main(RUN) == 0
    assert ids_in(Path("out"), ADDRESSES) == []
    Path("config.yaml").write_text(CONFIG + "keep_ids: true")
    assert main([*RUN, "--overwrite"]) == 0
    assert ids_in(Path("out"), ADDRESSES) == ADDRESSES


def test_earlier_results_still_answer_and_pass_on_their_ids_only_on_request():
    cards = [6_340_000 + 7 * number for number in range(100)]
    assert main(["ask", str(EARLIER), "--delist", "Tea 1", "--out", "coded"]) == 0
    assert ids_in(Path("coded"), cards) == []
    then, now = (pd.read_csv(folder / "answers.csv") for folder in (EARLIER, Path("coded")))
    pd.testing.assert_frame_equal(now[["name", "before", "change"]], then[["name", "before", "change"]], atol=1e-4)
    assert main(["ask", str(EARLIER), "--delist", "Tea 1", "--out", "kept", "--keep-ids"]) == 0
    assert ids_in(Path("kept"), cards) == cards


def test_damaged_names_are_bad_input(capsys):
    shutil.copytree(EARLIER, "copy")
    os.truncate("copy/products.json", 30)
    assert main(["ask", "copy", "--delist", "S1", "--out", "out"]) == 2
    assert "products.json is damaged" in capsys.readouterr().err


@pytest.mark.parametrize("command", ["run", "compare"])
def test_a_second_run_into_a_folder_is_refused_before_it_reads_anything(command, monkeypatch, capsys):
    monkeypatch.setattr(commands, "read_config", None)
    with new_folder("out"):
        assert main([command, "config.yaml", "--out", "out", "--overwrite"]) == 2
    assert "Another run is writing out" in capsys.readouterr().err


@pytest.mark.parametrize(("damaged", "fits"), [(False, 0), (True, 1)])
def test_a_fit_outlives_a_later_fault_and_is_made_again_only_if_damaged(damaged, fits, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(commands, "deliver", None)
        assert main(RUN) == 1
    assert ids_in(Path("out.unfinished"), ADDRESSES) == []
    if damaged:
        os.truncate("out.unfinished/fit/tensors.safetensors", 99)
    made, fit = [], Job.fit
    monkeypatch.setattr(Job, "fit", lambda *arguments: made.append(1) or fit(*arguments))
    assert main(RUN) == 0
    assert len(made) == fits
    assert sorted(path.name for path in Path().iterdir()) == ["config.yaml", "out", "sales.csv"]


def test_a_full_disk_is_bad_input_and_leaves_nothing(capsys):
    with room_for(2000):
        assert main(RUN) == 2
    assert "cannot be written: File too large" in capsys.readouterr().err
    assert not Path("out").exists()


def test_a_fit_that_did_not_converge_is_written_with_no_result(monkeypatch):
    fit = Job.fit
    monkeypatch.setattr(Job, "fit", lambda *arguments: replace(fit(*arguments), status="failed"))
    Path("config.yaml").write_text(CONFIG + "counterfactuals: [shares]\nsubstitutes: 2\nquestions: [delist: 1]")
    assert main(RUN) == 3
    assert tp.load("out/fit").status == "failed"
    assert pd.read_csv("out/estimates.csv").empty
    assert "Do not rely" in Path("out/report.html").read_text()


def test_a_comparison_keeps_each_fit_until_it_is_written(monkeypatch):
    pd.DataFrame({"product_id": range(4), "x": [0, 1, 3, 2]}).to_csv("x.csv", index=False)
    Path("config.yaml").write_text(CONFIG + "compare: {proxies: {x: {table: x.csv, rank: 1}}}")
    with monkeypatch.context() as patch:
        patch.setattr(commands, "compare_proxies", None)
        assert main(["compare", *RUN[1:]]) == 1
    monkeypatch.setattr(Job, "fit", lambda *_: pytest.fail("It was fitted again."))
    assert main(["compare", *RUN[1:]]) == 0
    assert "x" in pd.read_csv("out/comparison.csv")["proxies"].tolist()
    assert not Path("out.unfinished").exists()


@pytest.mark.parametrize("recentre", [True, False])
def test_recentring_follows_the_config_and_is_reported(recentre):
    shop = tp.datasets.simulate_shop(n_products=6, n_consumers=8000, shelf=3)
    shop.choices.to_csv("choices.csv", index=False)
    pd.DataFrame({"product_id": shop.data.products, "x": shop.attributes["roast"].to_numpy() + [2, -2, 0] * 2}).to_csv(
        "x.csv"
    )
    config = "data: {choices: choices.csv}\nproxies: {table: x.csv, columns: [x]}\nmodel: {variables: [price]}\n"
    Path("config.yaml").write_text(config + ("" if recentre else "recentre: false"))
    assert main(RUN) == 0
    expected = tp.correct(tp.load("out/fit"), tp.SecondChoice(), recentre=recentre)
    assert (expected.recentring is not None) == recentre
    np.testing.assert_allclose(pd.read_csv("out/estimates.csv")["corrected"], expected.to_frame()["corrected"])
    assert (
        f"{expected.description} {expected.recentring}" in html.unescape(Path("out/report.html").read_text())
    ) == recentre


def test_a_config_is_shown_without_the_values_that_it_excludes():
    text = "data:\n  exclude:\n    Who:\n      - ann\n      - bob\n    Card: [1, 2]  # staff\n  panel: Who\n"
    shown = "data:\n  exclude:\n    Who:\n      ...\n    Card: ...  # staff\n  panel: Who\n"
    assert without_values(text, "data", "exclude") == shown
