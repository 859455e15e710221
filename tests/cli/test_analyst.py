"""The command line on an analyst's own files."""

import json
import re
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import torchproxy as tp
from tests.data.test_purchases import KEYS, scanner
from tests.economies import simulate
from torchproxy.cli.config import read_config
from torchproxy.cli.main import main
from torchproxy.cli.wording import for_the_command_line
from torchproxy.estimation.estimator import Estimator

pytestmark = pytest.mark.heavy


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def drafted(here, *arguments):
    assert main(["init", *arguments]) == main(["check", "config.yaml"]) == 0
    return read_config(here / "config.yaml")


@pytest.mark.parametrize("restarting", [False, True])
def test_a_draft_has_the_panel_the_weights_and_the_categories_and_says_what_it_left(here, restarting):
    table = simulate(200, tasks=3).rename(columns={"person": "Respondent"}).drop(columns=["age", "town", "region"])
    table = table.assign(display=np.where(table["promo"] > 0, "end", "aisle"), nest=table["product_id"] < "d")
    table = table.assign(choice_id=table["choice_id"] % 3) if restarting else table
    table.rename(columns={"nest": "Nest"}).to_csv("choices.csv", index=False)
    assert main(["init", "choices.csv"]) == 0
    config = read_config(here / "config.yaml")
    assert (config.data.id, config.data.panel, config.data.weight) == ("choice_id", "Respondent", "weight")
    assert config.model.variables == ["price", "promo", "display"]
    assert config.model.nests == "Nest"
    reasons = dict(re.findall(r"# Not used: (.*?), as (.*)", config.text))
    assert list(reasons) == ["'rank'", "'size'", "'income'"] and "product effects" in reasons["'size'"]


def test_one_workbook_of_purchases_offers_and_products_runs_and_predicts(here, capsys):
    purchases, offers = scanner()
    with pd.ExcelWriter("shop.xlsx") as book:
        pd.DataFrame({"Notes": ["From the spring export"], "By": ["sales"]}).to_excel(book, sheet_name="About")
        pd.DataFrame({"sku": list("abcdef"), "x": [0, 1, 3, 2, 5, 4]}).to_excel(book, sheet_name="Range", index=False)
        offers.to_excel(book, sheet_name="Shelf", index=False)
        purchases.to_excel(book, sheet_name="Till", index=False)
    config = drafted(here, "shop.xlsx")
    assert (config.data.sheet, config.data.offers_sheet, config.proxies.sheet) == ("Till", "Shelf", "Range")
    assert (config.data.on, config.data.panel) == (KEYS, "household") and "the sheet 'About'" in config.text
    assert "4 products on offer a choice, and about 13 parameters at rank 1" in capsys.readouterr().out
    assert main(["run", "config.yaml", "--out", "out"]) == 0
    data = tp.ChoiceData.from_purchases(purchases, offers, "sku", KEYS, panel="household")
    expected = tp.fit(
        tp.MixedLogit(data.products, ["price"], rank=1), data, tp.read_products("shop.xlsx", "sku", ["x"])
    )
    assert_allclose(tp.load("out/fit").parameters, expected.parameters)

    command = ["predict", "out", "shop.xlsx", "--sheet", "Shelf", "--out", "new/shares.csv"]
    assert (main(command), main(command), main([*command, "--overwrite"])) == (0, 2, 0)
    found = pd.read_csv("new/shares.csv")
    assert list(found) == [*offers, "probability"] and [path.name for path in (here / "new").iterdir()] == [
        "shares.csv"
    ]
    assert_allclose(found["probability"], expected.predict(offers))
    offers.rename(columns={"sku": "item"}).to_csv("renamed.csv", index=False)
    assert (
        main(["predict", "out", "renamed.csv", "--out", "b.csv"]) == 2 and "with --product" in capsys.readouterr().err
    )
    assert main(["predict", "out", "renamed.csv", "--out", "b.csv", "--product", "item"]) == 0

    (here / "second.csv").write_bytes("Première|Next|People\na|b|4,0\nb|a|3,0\n".encode("cp850"))
    options = ["--encoding", "cp850", "--separator", "|", "--decimal", ",", "--first", "Première", "--second", "Next"]
    assert main(["correct", "out", "--observed", "second.csv", *options, "--count", "People", "--out", "again"]) == 0
    assert json.loads((here / "again" / "summary.json").read_text())["hit_rate"]["naive"]["products"] == 2


def test_a_large_panel_gets_a_higher_rank_and_a_question_that_can_be_answered_and_check_fits_nothing(
    here, monkeypatch, capsys
):
    tp.datasets.simulate_catalogue(1000, 500, held_out=1).choices.to_csv("choices.csv", index=False)
    texts = pd.DataFrame({"product_id": range(1000), "about": "a plain and useful thing", "code": "x"})
    texts.to_csv("products.csv", index=False)
    monkeypatch.setattr("torchproxy.estimation.choices.maximum_likelihood.logit_start", None)
    monkeypatch.setattr(Estimator, "_refine", None)
    config = drafted(here, "choices.csv", "--products", "products.csv")
    assert config.proxies.rank == 8 and len(config.counterfactuals["second_choice"].products) == 3
    printed = capsys.readouterr().out
    assert all(text in printed for text in ("1,000 texts to embed", "gradient steps", "second_choice: 2,997 values."))
    (here / "config.yaml").write_text(re.sub(r"counterfactuals: .*", "", config.text))
    assert main(["check", "config.yaml"]) == 0 and "at most 5,554 can have standard errors" in capsys.readouterr().out
    assert main(["init", "choices.csv", "--out", "plain.yaml"]) == main(["check", "plain.yaml"]) == 0


def test_a_draft_of_shares_finds_a_market_in_two_columns_and_a_cost(here):
    table = scanner()[1].assign(share=0.1, cost=lambda table: table["price"].round(), owner=lambda table: table["sku"])
    table.to_csv("shares.csv", index=False)
    config = drafted(here, "shares.csv")
    assert (config.data.market, config.data.instruments, config.data.firm) == (KEYS, ["cost"], "owner")
    assert config.model.variables == ["price"]


def test_weights_that_a_config_ignores_are_refused(here, table, capsys):
    bought = table["choice"].eq(1) & table["product_id"].eq("a")
    table.assign(weight=1 + bought.groupby(table["choice_id"]).transform("sum")).to_csv("choices.csv", index=False)
    (here / "config.yaml").write_text("data: {choices: choices.csv}\nmodel: {variables: [price]}")
    assert main(["check", "config.yaml"]) == 2
    assert re.search(r"looks like sampling weights.*data\.weight.*data\.as_given", capsys.readouterr().err, re.S)


@pytest.mark.parametrize(
    ("change", "advice"),
    [
        (lambda table: table[table["choice"] == 0], "set data.outside_option: true. For rows that are only to be"),
        (lambda table: table.assign(choice_id=table["choice_id"] // 2), "with data.panel. If the rows"),
        (lambda table: table.assign(price="1,234"), "as in decimal: '.' or decimal: ','."),
        (lambda table: table.assign(price=table["size"]), "use model.effects: []."),
        (lambda table: table.assign(choice=table["product_id"] == "a").query("choice_id < 9"), "data.outside_option"),
    ],
)
def test_errors_advise_config_keys(here, table, capsys, change, advice):
    change(table).drop(columns="weight").to_csv("choices.csv", index=False)
    (here / "config.yaml").write_text("data: {choices: choices.csv}\nmodel: {variables: [price]}")
    assert main(["check", "config.yaml"]) == 2
    printed = capsys.readouterr().err
    assert advice in printed and not re.search(r"tp\.|\w=|fit\.", printed)


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Use tp.Integration(max_nodes=32_768).", "Use model.integration: {max_nodes: 32768}."),
        ("Use tp.GMM(covariance='robust') then.", "Use model.gmm: {covariance: 'robust'} then."),
        ("or give tp.fit effect_penalty=1, which", "or give model.effect_penalty: 1, which"),
        (
            "Give instruments= to MarketData.from_long, or endogenous=[] to the model.",
            "Give data.instruments, or model.endogenous: [].",
        ),
        ("read the data with as_given=['age'].", "read the data with data.as_given: ['age']."),
        ("add fixed={'1': 0} too.", "add model.fixed: {'1': 0} too."),
        ("It failed. To use its values as they are, call tp.fit_at(fit.model, fit.data).", "It failed."),
        ("The person's column 'weight=True' is odd.", "The person's column 'weight=True' is odd."),
    ],
)
def test_calls_become_keys_and_a_users_names_stay(message, expected):
    assert for_the_command_line(message) == expected


@pytest.mark.parametrize("name", ["SIGTERM", "SIGKILL"])
def test_an_interrupted_run_leaves_no_draft_or_the_next_clears_it(here, table, name):
    table.to_csv("choices.csv", index=False)
    (here / "config.yaml").write_text("data: {choices: choices.csv}\nmodel: {variables: [price]}")
    script = (
        "import os, sys; from torchproxy.cli import main, output\n"
        f"output._estimates = lambda _: os.kill(os.getpid(), {int(getattr(signal, name))})\n"
        "sys.exit(main.main(['run', 'config.yaml', '--out', 'out']))"
    )
    code = subprocess.run([sys.executable, "-c", script], capture_output=True).returncode
    assert (code, len(list(here.glob("out.draft*")))) == ((130, 0) if name == "SIGTERM" else (-9, 1))
    assert (here / "out.unfinished").is_dir() and not (here / "out").exists()
    (here / "out.draft-notes").mkdir()
    assert main(["run", "config.yaml", "--out", "out"]) == 0
    assert sorted(path.name for path in here.glob("out*")) == ["out", "out.draft-notes"]
    (here / "out").rename("out.previous-0123abcd")  # As a kill between the two renames would leave it.
    assert main(["run", "config.yaml", "--out", "out"]) == 2 and tp.load("out/fit").converged
