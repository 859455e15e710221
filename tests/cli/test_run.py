import html
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import torchproxy as tp
from tests.economies import PROXIES, second_choices, simulate
from tests.markets.test_pyblp_features import economy
from torchproxy.cli.config import read_config
from torchproxy.cli.main import main

pytestmark = pytest.mark.heavy

ROOT = Path(__file__).parents[2]
CONFIG = """
data: {choices: choices.csv, id: choice_id, product: product_id, choice: choice, outside_option: false}
proxies: {table: proxies.csv, id: product_id, columns: [p, q]}
model: {variables: [price, promo], random: []}
counterfactuals: [second_choice]
"""


@pytest.fixture
def folder(tmp_path, table):
    table.to_csv(tmp_path / "choices.csv", index=False)
    PROXIES.to_csv(tmp_path / "proxies.csv", index_label="product_id")
    (tmp_path / "job.yaml").write_text(CONFIG)
    return tmp_path


def run(folder, *flags):
    return main(["run", str(folder / "job.yaml"), "--out", str(folder / "out"), *flags])


def test_run_gives_the_python_interfaces_numbers(folder, fitted):
    command = [Path(sys.executable).with_name("torchproxy"), "run", folder / "job.yaml", "--out", folder / "out"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    expected = tp.correct(fitted, tp.SecondChoice()).to_frame()
    assert_frame_equal(pd.read_csv(folder / "out" / "estimates.csv")[expected.columns], expected, atol=1e-9)
    summary = json.loads((folder / "out" / "summary.json").read_text())
    assert summary["lm1"]["statistic"] == pytest.approx(tp.lm1(fitted).statistic) and summary["converged"]
    assert "LM1" in printed and "corrected" in printed


def test_second_choices_that_contradict_the_model_reach_every_output(folder, capsys):
    table = simulate(12_000, seed=2)
    first = table[table["choice"] == 1].set_index("choice_id")["product_id"]
    pd.DataFrame({"first": first, "second": second_choices(table)}).to_csv(folder / "second.csv", index=False)
    (folder / "job.yaml").write_text(
        "data: {choices: choices.csv}\nmodel: {variables: [price, promo]}\nobserved: {table: second.csv}"
    )
    assert run(folder) == 0
    summary = json.loads((folder / "out" / "summary.json").read_text())
    finding = summary["findings"][0]
    assert summary["verdict"] == finding["kind"] == "problem" and "contradict the model" in finding["text"]
    assert summary["hit_rate"]["logit"] == pytest.approx(summary["hit_rate"]["naive"])
    printed = capsys.readouterr().out
    page = html.unescape((folder / "out" / "report.html").read_text(encoding="utf-8"))
    for text in (printed, page):
        assert text.index(finding["text"]) < text.index(finding["statistics"]) < text.index(summary["limits"])
    assert "\nlogit " in printed and "<td>logit</td>" in page


def test_run_fine_tunes_on_texts(tmp_path, shop):
    shop.choices.to_csv(tmp_path / "choices.csv", index=False)
    shop.texts.to_csv(tmp_path / "texts.csv")
    (tmp_path / "job.yaml").write_text(
        "data: {choices: choices.csv}\nmodel: {variables: [price]}\nproxies: {texts: texts.csv, "
        "encoder: 'sentence-transformers/all-MiniLM-L6-v2', tuning: {folds: 0, max_epochs: 3, learning_rate: 5e-2}}"
    )
    assert run(tmp_path) == 0 and len(pd.read_csv(tmp_path / "out" / "estimates.csv")) == 8 * 7


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("variables:", "variabels:", "unknown key 'model.variabels'. Did you mean 'variables'"),
        ("counterfactuals", "counterfactual", "Did you mean 'counterfactuals'"),
        ("[second_choice]", "[second_choices]", "Did you mean 'second_choice'"),
        ("[second_choice]", "[{diversion: {removed: [a]}}]", "needs the key 'counterfactuals.diversion.to'"),
        ("[price, promo]", "[prices]", "no column 'prices' in choices.csv. Did you mean 'price'"),
        ("choices.csv", "choice.csv", "Did you mean 'choices.csv'"),
        ("false", "perhaps", "'data.outside_option' is 'perhaps'"),
        ("[p, q]}", "[p, q], tuning: {dept: top}}", "Did you mean 'depth'"),
        ("[p, q]}", "[p, q], tuning: {depth: tpo}}", "Did you mean 'top'"),
        ("random: []", "random: [], random: []", "line 4 of job.yaml is repeated"),
        ("random: []", "random: [", "not valid YAML"),
        ("random: []", "random: !!python/object/apply:builtins.list []", "YAML tag"),
        ("random: []", "random: " + "[" * 500 + "]" * 500, "levels of nesting in a config, and the limit is 20"),
    ],
)
def test_a_bad_config_gets_a_message_and_exit_code_2(folder, capsys, old, new, message):
    (folder / "job.yaml").write_text(CONFIG.replace(old, new))
    assert run(folder) == 2 and not (folder / "out").exists()
    assert message in capsys.readouterr().err


def test_earlier_output_survives_unless_overwriting_finishes(folder, monkeypatch):
    assert run(folder) == 0
    (folder / "out" / "estimates.csv").write_text("earlier")
    assert run(folder) == 2

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(json, "dumps", interrupt)
        assert run(folder, "--overwrite") == 130
    assert (folder / "out" / "estimates.csv").read_text() == "earlier" and len(list(folder.glob("out*"))) == 1
    assert run(folder, "--overwrite") == 0 and (folder / "out" / "estimates.csv").read_text() != "earlier"
    (folder / "out" / "thesis.tex").write_text("mine")
    assert run(folder, "--overwrite") == 2 and (folder / "out" / "thesis.tex").exists()


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda path: path.name)
def test_each_shipped_config_is_valid_and_opens_with_its_command(path):
    assert f"configs/{path.name}" in path.read_text().splitlines()[0]
    assert read_config(path).counterfactuals or read_config(path).substitutes


@pytest.mark.parametrize("tuned", [False, True])
def test_a_config_fits_a_catalogue_with_a_product_that_nobody_chose(tmp_path, tuned):
    table = simulate(600)
    table = table[~table["choice_id"].isin(table.query("choice == 1 and product_id == 'c'")["choice_id"])]
    table.to_csv(tmp_path / "choices.csv", index=False)
    PROXIES.rename_axis("product_id").to_csv(tmp_path / "proxies.csv")
    tuning = ", tuning: {max_epochs: 2, residual_penalty: [1, inf], nodes: 32}" * tuned
    (tmp_path / "config.yaml").write_text(
        f"data: {{choices: choices.csv}}\nproxies: {{table: proxies.csv{tuning}}}\n"
        f"model: {{variables: [price]{', effect_penalty: 1' * (not tuned)}}}\ncounterfactuals: [shares]\n"
    )
    assert main(["check", str(tmp_path / "config.yaml")]) == 0
    assert main(["run", str(tmp_path / "config.yaml"), "--out", str(tmp_path / "out")]) == 0
    fit = tp.load(tmp_path / "out" / "fit")
    assert fit.descent.effect_penalty == 1 and (fit.tuning is not None) == tuned
    assert fit.parameters.filter(like="effect").idxmin() == "effect.c"


def test_a_config_writes_terms_effects_and_clusters(tmp_path):
    table = economy(np.random.default_rng(5))[0].drop(columns="market_ids")
    table.to_csv(tmp_path / "shares.csv", index=False)
    (tmp_path / "job.yaml").write_text(
        "data: {shares: shares.csv, market: [store, week], cluster: store}\n"
        "model: {variables: [log(prices), brand, w], effects: [product, store, week], fixed: {w: 0.1}}\n"
        "counterfactuals: [{welfare_change: {merge: [0, 1], market: [1, 2]}}]"
    )
    assert run(tmp_path) == 0
    data = tp.MarketData.from_long(table, ["store", "week"], cluster="store")
    model = tp.BLP(data.products, ["log(prices)", "brand", "w"], effects=["product", "store", "week"], fixed={"w": 0.1})
    expected = tp.correct(tp.fit(model, data), tp.WelfareChange(merge=[0, 1], market=(1, 2))).to_frame()
    assert_frame_equal(pd.read_csv(tmp_path / "out" / "estimates.csv")[expected.columns], expected, atol=1e-9)


def test_a_term_in_a_config_cannot_run_code(folder, capsys):
    marker = folder / "marker"
    (folder / "job.yaml").write_text(CONFIG.replace("[price, promo]", json.dumps([f"I(open({str(marker)!r}, 'w'))"])))
    assert run(folder) == 2 and "is not allowed" in capsys.readouterr().err and not marker.exists()


def test_a_log_with_no_offers_gives_named_substitutes(tmp_path, capsys):
    drawn = tp.datasets.simulate_catalogue(30, 400, shelf=30, rank=2, held_out=1)
    drawn.choices.query("choice")[["person", "product_id"]].to_csv(tmp_path / "log.csv", index=False)
    texts = drawn.attributes.round().map("level{:.0f}".format).add(["a", "b"]).agg(" ".join, axis=1)
    texts.rename("text").to_csv(tmp_path / "products.csv")
    (tmp_path / "job.yaml").write_text(
        "data: {purchases: log.csv, panel: person}\n"
        "proxies: {texts: products.csv, bag_of_words: count, rank: 3, tuning: {max_epochs: 10}}\n"
        "substitutes: 4\n"
    )
    assert main(["check", str(tmp_path / "job.yaml")]) == 0 and run(tmp_path) == 0
    found, expected = (
        pd.read_csv(tmp_path / "out" / "substitutes.csv"),
        tp.substitutes(tp.load(tmp_path / "out/fit"), 4),
    )
    assert_frame_equal(found[expected.columns], expected, atol=1e-6)
    assert found["to_text"].tolist() == texts[found["to_product"]].tolist()
    assert "plain predictions" in capsys.readouterr().out
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["lm1"] is None
