import json
import subprocess
import sys

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import torchproxy as tp
from tests.economies import PROXIES
from torchproxy.cli.config import read_config
from torchproxy.cli.main import main

pytestmark = pytest.mark.heavy


@pytest.fixture
def here(tmp_path, monkeypatch, table):
    monkeypatch.chdir(tmp_path)
    columns = {"choice_id": "Customer", "product_id": "SKU", "choice": "Chosen", "price": "Price", "promo": "promo"}
    table[[*columns, "income", "size"]].rename(columns=columns).to_csv("choices.csv", sep=";", decimal=",", index=False)
    PROXIES.to_excel("products.xlsx", index_label="sku")
    return tmp_path


def test_from_files_to_a_draft_a_check_a_run_and_a_new_counterfactual(here, fitted, capsys):
    assert main(["init", "choices.csv", "--products", "products.xlsx", "--out", "jobs/a.yaml"]) == 0
    assert read_config(here / "jobs" / "a.yaml").model.variables == ["Price", "promo"]
    assert main(["init", "choices.csv", "--out", "jobs/a.yaml"]) == 2
    assert main(["check", "jobs/a.yaml"]) == 0 and "2,000 choices" in capsys.readouterr().out
    assert main(["run", "jobs/a.yaml", "--out", "first"]) == 0
    assert {path.name for path in (here / "first").iterdir()} >= {"estimates.csv", "summary.json", "report.html", "fit"}
    asked = "surplus_change: {scenario: {multiply: {Price: 1.1}, products: [a]}}"
    assert main(["correct", "first", "--counterfactual", asked, "--out", "second"]) == 0
    expected = tp.correct(fitted, tp.SurplusChange(tp.Scenario(multiply={"price": 1.1}, products=["a"]))).to_frame()
    assert_frame_equal(pd.read_csv("second/estimates.csv")[expected.columns], expected, atol=1e-8)


def test_a_draft_finds_texts_and_an_outside_option(here, shop):
    shop.choices.assign(choice=shop.choices["choice"] * (shop.choices["choice_id"] % 9 > 0)).to_csv(
        "shop.csv", index=False
    )
    shop.texts.to_frame().assign(code="x").to_csv("texts.csv")
    assert main(["init", "shop.csv", "--products", "texts.csv"]) == 0
    config = read_config(here / "config.yaml")
    assert config.data.outside_option and config.proxies.columns == ["text"] and config.proxies.tuned


def test_a_draft_keeps_a_column_with_a_bad_cell_for_check_to_name(here, shop, capsys):
    table = shop.choices.astype({"price": object})
    table.loc[5, "price"] = "2.5O"
    (here / "shop.csv").write_text("Survey export, March 2024, wave 2\n" + table.to_csv(index=False))
    assert main(["init", "shop.csv"]) == 0 and main(["check", "config.yaml"]) == 2
    assert "'2.5O' in data row 6" in capsys.readouterr().err


def test_a_misspelt_product_stops_the_run_early_and_a_late_failure_loses_nothing(here, capsys):
    main(["init", "choices.csv", "--products", "products.xlsx"])
    text = (here / "config.yaml").read_text()
    (here / "config.yaml").write_text(text.replace("[second_choice]", "[{diversion: {removed: [a], to: [zz]}}]"))
    assert main(["check", "config.yaml"]) == main(["run", "config.yaml", "--out", "out"]) == 2
    assert "no product 'zz'" in capsys.readouterr().err and not (here / "out").exists()
    (here / "config.yaml").write_text(text.replace("[second_choice]", "[surplus, second_choice]"))
    assert main(["run", "config.yaml", "--out", "out"]) == 2 and "not identified" in capsys.readouterr().err
    assert len(pd.read_csv("out/estimates.csv")) == 42 and tp.load("out/fit").converged
    assert json.loads((here / "out" / "summary.json").read_text())["verdict"] == "caution"


def test_compare(here):
    main(["init", "choices.csv"])
    PROXIES[["q", "p"]].to_csv("swapped.csv", index_label="product_id")
    with (here / "config.yaml").open("a") as file:
        file.write("compare: {ranks: [1], proxies: {p: {table: products.xlsx, id: sku}, q: {table: swapped.csv}}}")
    assert main(["check", "config.yaml"]) == main(["compare", "config.yaml", "--out", "out"]) == 0
    table = pd.read_csv("out/comparison.csv", index_col="proxies")
    assert table.loc["p", "log_likelihood"] > table.loc["q", "log_likelihood"]


@pytest.mark.filterwarnings("ignore:Some products' implied marginal costs")
def test_market_shares_with_microdata(here):
    drawn = tp.datasets.simulate_markets(80)
    for name in ("products", "agents", "micro"):
        getattr(drawn, name).to_csv(f"{name}.csv", index=False)
    drawn.attributes.to_csv("attributes.csv", index_label="product_id")
    assert main(["init", "products.csv", "--out", "draft.yaml"]) == main(["check", "draft.yaml"]) == 0
    (here / "config.yaml").write_text(
        "data: {shares: products.csv, agents: agents.csv, micro: {table: micro.csv, moments: [[income, e1]]}}\n"
        "proxies: {table: attributes.csv, columns: [e1]}\nmodel: {demographics: [income], gmm: {steps: 2}}\n"
        "counterfactuals: [{equilibrium_prices: {merge: [0, 1], cost_factor: {a: 0.9}}}]"
    )
    assert main(["run", "config.yaml", "--out", "out"]) == 0
    fit = tp.fit(
        drawn.model, drawn.data.with_micro(drawn.micro, [("income", "e1")]), drawn.attributes[["e1"]], gmm=tp.GMM(2)
    )
    expected = tp.correct(fit, tp.EquilibriumPrices(merge=[0, 1], cost_factor={"a": 0.9})).to_frame()
    assert_frame_equal(pd.read_csv("out/estimates.csv")[expected.columns], expected, atol=1e-7)


def test_help_loads_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "torchproxy", "run", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--overwrite" in done.stdout and not {"torch", "numpy", "pandas"} & set(done.stderr.split())


def test_init_finds_unfamiliar_id_columns_from_their_contents(shop, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"choice_id": "Shopper", "product_id": "Blend", "choice": "Bought"}
    shop.choices.rename(columns=names)[["price", "Blend", "Shopper", "Bought"]].to_csv("choices.csv", index=False)
    shop.attributes.rename_axis("Blend").to_csv("products.csv")
    assert main(["init", "choices.csv", "--products", "products.csv"]) == main(["check", "config.yaml"]) == 0
    drafted = (tmp_path / "config.yaml").read_text()
    assert 'id: "Shopper"' in drafted and 'product: "Blend"' in drafted and 'variables: ["price"]' in drafted
