"""From the files that tills, shops and survey tools write, to a decision."""

import json
import shutil
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from numpy.testing import assert_allclose
from playwright.sync_api import sync_playwright

import torchproxy as tp
from torchproxy.cli import commands
from torchproxy.cli.config import read_config
from torchproxy.cli.job import Job
from torchproxy.cli.main import main
from torchproxy.evaluation import decisions
from torchproxy.evaluation.shop import Shop

pytestmark = [pytest.mark.heavy, pytest.mark.filterwarnings("default::torchproxy.errors.TorchproxyWarning")]

SHOP = tp.datasets.simulate_sales(n_products=24, n_households=150, purchases=12, weeks=8, seed=3)
PRODUCTS = SHOP.products[:-1]
NAMES = PRODUCTS.set_index("SKU")["Name"]
SALES = SHOP.sales.assign(Name=SHOP.sales["SKU"].map(NAMES).fillna("Carrier bag"))


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def drafted(*arguments):
    assert main(["init", *arguments]) == 0
    assert main(["check", "config.yaml"]) == 0
    return Job(read_config(Path("config.yaml")))


def plain():
    keys = {"panel": "Loyalty Card", "date": "Date", "quantity": "Qty"}
    return tp.ChoiceData.from_purchases(SHOP.sales, product="SKU", on="Store", **keys)


def assert_same_choices(data, expected):
    assert repr(data) == repr(expected)
    model = tp.MixedLogit(data.products, ["price"])
    assert tp.fit(model, data).log_likelihood == pytest.approx(tp.fit(model, expected).log_likelihood)
    assert_allclose(data.sales.by_product, expected.sales.by_product)


def test_a_row_of_totals_and_cards_with_thousands_commas_change_nothing():
    cards = SHOP.sales["Loyalty Card"].str.replace(r"(\d)(\d{3})(\d{3})", r"\1,\2,\3", regex=True)
    totals = pd.DataFrame({"Receipt": ["Total"], "Qty": [SHOP.sales["Qty"].sum()]})
    pd.concat([SHOP.sales.assign(**{"Loyalty Card": cards}), totals]).to_csv("sales.csv", index=False)
    assert cards.str.contains(",").any()
    assert_same_choices(drafted("sales.csv").data, plain())


def test_a_store_that_is_blank_or_misspelt_in_a_sale_is_pointed_out():
    row = SHOP.sales.query("Qty > 0 and Store == 'York' and SKU != ''").index[0]
    sales = SHOP.sales.copy()
    for misspelt in ("YORK", "York.", "York ,", "\uff39ork"):
        sales.loc[row, "Store"] = misspelt
        with pytest.raises(tp.InputError, match=r"'Store' has .*differ only in letter case"):
            tp.ChoiceData.from_purchases(sales, product="SKU", on="Store", date="Date", quantity="Qty")
    sales.loc[row, "Store"] = ""
    sales.to_csv("sales.csv", index=False)
    assert "'Store', as it is blank in 1 of the lines" in drafted("sales.csv").config.text


def test_squares_item_sales():
    lines = {
        "Date": SALES["Date"].dt.date,
        "Time": SALES["Date"].dt.time,
        "Time Zone": "London",
        "Item": SALES["Name"],
        "Qty": SALES["Qty"].astype(float),
        "Price Point Name": "Regular",
        "SKU": SALES["SKU"],
        "Gross Sales": SALES["Total"].map("${:.2f}".format).str.replace("$-", "-$"),
        "Net Sales": SALES["Total"].map("${:.2f}".format).str.replace("$-", "-$"),
        "Transaction ID": SALES["Receipt"],
        "Event Type": np.where(SALES["Qty"] < 0, "Refund", "Payment"),
        "Location": SALES["Store"],
        "Customer Name": SALES["Loyalty Card"].map(lambda card: card and f"Shopper {card}"),
        "Customer ID": SALES["Loyalty Card"].map(lambda card: card and f"C{card}"),
        "Employee": np.arange(len(SALES)) % 40,
    }
    pd.DataFrame(lines).to_csv("items.csv", index=False)
    job = drafted("items.csv")
    assert job.config.data.panel == "Customer ID"
    assert job.descriptions() == NAMES.to_dict()
    assert job.data.sales.currency == "$"
    assert_same_choices(job.data, plain())


def test_shopifys_orders_and_products():
    """An order's later lines have only its name, and a product's later variants only its handle."""
    sales = SALES[(SALES["Qty"] > 0) & (SALES["Loyalty Card"] != "")].sort_values(["Loyalty Card", "Date"])
    order = sales.groupby(["Loyalty Card", sales["Date"].dt.to_period("W")]).ngroup()
    first = ~order.duplicated()
    lines = {
        "Name": "#" + (1001 + order).astype(str),
        "Email": (sales["Loyalty Card"] + "@example.com").where(first),
        "Financial Status": order.mod(50).map(lambda rest: "paid" if rest else "refunded").where(first),
        "Total": sales["Total"].groupby(order).transform("sum").where(first),
        "Created at": sales["Date"].dt.strftime("%Y-%m-%d %H:%M:%S +0000").where(first),
        "Lineitem quantity": sales["Qty"],
        "Lineitem name": sales["Name"],
        "Lineitem price": sales["Unit Price"],
        "Lineitem sku": sales["SKU"],
        "Billing Zip": (sales["Loyalty Card"].astype(int) % 90).where(first),
        "Cancelled at": pd.Series("2026-03-01 10:00:00 +0000", sales.index).where(first & (order % 70 == 1)),
    }
    pd.DataFrame(lines).to_csv("orders.csv", index=False)
    leads = np.arange(len(PRODUCTS)) % 2 == 0
    variants = {
        "Handle": np.arange(len(PRODUCTS)) // 2,
        "Title": PRODUCTS["Name"].where(leads),
        "Body (HTML)": ("<p>" + PRODUCTS["Description"] + "</p>").where(leads),
        "Option1 Value": np.where(leads, "Small", "Large"),
        "Variant SKU": PRODUCTS["SKU"],
        "Image Src": "https://example.com/a.jpg",
        "Cost per item": PRODUCTS["Cost"],
    }
    pd.concat([pd.DataFrame(variants), pd.DataFrame({"Handle": [0]})]).to_csv("products.csv", index=False)
    job = drafted("orders.csv", "--products", "products.csv")
    counted = sales[(order % 50 != 0) & (order % 70 != 1) & (sales["SKU"] != "")]
    assert job.data.times_chosen().to_dict() == counted["SKU"].value_counts().to_dict()
    assert job.data.n_people == counted["Loyalty Card"].nunique()
    assert job.product_list.texts["SN0002"] == f"{NAMES['SN0001']}. Large. {PRODUCTS['Description'][0]}"
    assert job.costs == PRODUCTS.set_index("SKU")["Cost"].to_dict()


@pytest.mark.parametrize("form", ["german.csv", "book.xlsx", "american.txt"])
def test_other_forms_of_the_export_give_the_same_choices(form):
    sales = SHOP.sales.rename(columns={"Loyalty Card": "Kartennr"})
    if form == "book.xlsx":
        sales.to_excel(form, index=False, startrow=2)
    elif form == "german.csv":
        sales.to_csv(form, index=False, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M", encoding="utf-8-sig")
    else:
        sales.to_csv(form, index=False, sep="\t", date_format="%m/%d/%y %I:%M %p", encoding="utf-16")
    job = drafted(form)
    assert job.config.proxies.free
    assert_same_choices(job.data, plain())


def test_an_unused_id_is_found_by_how_it_behaves_and_no_id_or_total_is_a_variable(capsys):
    sales = SHOP.sales.query("Qty > 0 and SKU != ''").rename(columns={"Loyalty Card": "x17"})
    sales.assign(Aisle=sales["SKU"].str[-2:], Hour=sales["Date"].dt.strftime("%H:%M")).to_csv("sales.csv", index=False)
    offers = SHOP.offers.assign(Row_No=np.random.default_rng(0).permutation(len(SHOP.offers)))
    offers.rename(columns={"Purchases": "Net Sales"}).assign(Week_Total=offers["Price"] * 3).to_csv(
        "prices.csv", index=False
    )
    config = drafted("sales.csv", "--offers", "prices.csv").config
    assert config.data.panel == "x17"
    assert config.data.date == ["Date", "Week"]
    assert config.model.variables == ["Price"]
    Path("bare.yaml").write_text("data: {purchases: sales.csv, product: SKU, date: Date}\nmodel: {variables: [price]}")
    capsys.readouterr()
    assert main(["check", "bare.yaml"]) == 2
    assert "Give data.panel: 'x17'" in capsys.readouterr().err
    Path("bare.yaml").write_text(Path("bare.yaml").read_text().replace("Date}", "Date, panel: false}"))
    assert main(["check", "bare.yaml"]) == 0


def test_units_by_store_and_week():
    sales = SHOP.sales.query("Qty > 0 and SKU != ''")
    week = sales["Date"].dt.to_period("W").dt.end_time.dt.strftime("%Y%m%d").rename("week_end")
    rows = sales.groupby(["Store", "SKU", week])["Unit Price"].agg(units="size", price="first").reset_index()
    rows.rename(columns={"Store": "store_code_uc", "SKU": "upc"}).to_csv("movement.tsv", sep="\t", index=False)
    data, expected = drafted("movement.tsv").data, plain()
    model = tp.MixedLogit(data.products, ["price"])
    assert tp.fit(model, data).log_likelihood == pytest.approx(tp.fit(model, expected).log_likelihood)


@pytest.mark.parametrize("labelled", [True, False])
def test_sawtooths_concepts_with_a_none_answer(labelled):
    random, rows = np.random.default_rng(0), []
    for person, task in np.ndindex(200, 6):
        brand, level = random.choice(4, 3, replace=not labelled) + 1, random.integers(1, 4, 3)
        pick = (np.r_[1.5 - 0.8 * level, 0] + random.gumbel(size=4)).argmax()
        rows += [
            (person, task, at + 1, *own, int(at == pick))
            for at, own in enumerate([*zip(brand, level, strict=True), (0, 0)])
        ]
    pd.DataFrame(rows, columns=["sys_RespNum", "Task", "Concept", "Brand", "Price", "Response"]).to_csv(
        "cbc.csv", index=False
    )
    fit = drafted("cbc.csv").fit(None)
    assert fit.data.outside_option
    assert fit.data.n_people == 200
    assert_allclose(fit.parameters.filter(like="Price"), [-0.8, -1.6], atol=0.25)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """A run that is killed while it corrects, and then run again."""
    folder = tmp_path_factory.mktemp("shop")
    with chdir(folder), pytest.MonkeyPatch.context() as patch:
        SHOP.sales.assign(**{"Unit Price": SHOP.sales["Unit Price"].map("£{:.2f}".format)}).to_csv(
            "sales.csv", index=False
        )
        PRODUCTS.to_csv("products.csv", index=False)
        assert main(["init", "sales.csv", "--products", "products.csv"]) == 0
        config = yaml.load(Path("config.yaml").read_text(), yaml.BaseLoader)
        config["proxies"]["tuning"] = {"max_epochs": 10, "folds": 0}
        Path("config.yaml").write_text(json.dumps(config))

        def killed(*_, **__):
            raise KeyboardInterrupt

        patch.setattr(commands, "deliver", killed)
        assert main(["run", "config.yaml", "--out", "results"]) == 130
        shutil.copytree("results.unfinished", "left")
        patch.undo()
        patch.setattr(Job, "fit", None)
        assert main(["run", "config.yaml", "--out", "results"]) == 0
    return folder / "results"


def test_a_rerun_resumes_only_the_same_job(results, monkeypatch, capsys):
    assert not results.with_suffix(".unfinished").exists()
    for name in ("config.yaml", "products.csv"):
        shutil.copy(results.parent / name, name)
    Path("sales.csv").write_bytes((results.parent / "sales.csv").read_bytes().replace(b",1,", b",2,", 1))
    shutil.copytree(results.parent / "left", "again.unfinished")

    def anew(*_):
        raise tp.InputError("Fitted anew")

    monkeypatch.setattr(Job, "fit", anew)
    assert main(["run", "config.yaml", "--out", "again"]) == 2
    assert "Fitted anew" in capsys.readouterr().err


def test_the_three_questions_are_what_predicting_on_edited_shelves_gives(results, monkeypatch):
    asked = ["--delist", "SN0001", NAMES["SN0002"].upper(), "--reprice", "SN0003=1.25", "SN0004=-10%"]
    launch = ["--launch", "Moonbean sea salt popcorn", "--price", "1.5", "--cost", "0.5"]
    assert main(["ask", str(results), *asked, *launch, "--out", "more"]) == 0
    answers = [
        table.set_index(["product", "measure"])
        for _, table in pd.read_csv("more/answers.csv").groupby("question", sort=False)
    ]
    fit = tp.load(results / "fit")
    saved = fit.data.export(["price"], [])
    shelves = saved["offers"].rename(columns={"(product)": "SKU"})
    traffic = saved["table"]["(set)"].value_counts() * fit.data.sales.by_product["quantity"].iloc[0]

    def profit(rows):
        margin = rows["price"] - rows["SKU"].map(PRODUCTS.set_index("SKU")["Cost"])
        return (fit.predict(rows, id="(set)") * rows["(set)"].map(traffic) * margin).sum()

    repriced = shelves["price"].mask(shelves["SKU"] == "SN0003", 1.25) * np.where(shelves["SKU"] == "SN0004", 0.9, 1)
    for answer, edited in zip(answers, (shelves.query("SKU > 'SN0002'"), shelves.assign(price=repriced)), strict=False):
        total = answer.loc[("(total)", "profit")]
        assert total["before"] == pytest.approx(profit(shelves), rel=2e-3)
        assert total["lower"] < profit(edited) - profit(shelves) < total["upper"]
    for answer in answers:
        by_product = answer["change"].drop("(total)").groupby("measure").sum()
        assert_allclose(by_product, answer.loc["(total)", "change"][by_product.index], atol=1e-3)
        assert by_product["units"] == pytest.approx(0, abs=1e-3)
    new = answers[2].loc["(new)", "change"]
    assert_allclose([new["revenue"], new["profit"]], [1.5 * new["units"], new["units"]])


def test_a_large_catalogue_gets_the_same_values_with_fewer_intervals(results, monkeypatch):
    shop, question = Shop(tp.load(results / "fit")), decisions.Delist(["SN0005"])
    whole = question.answer(shop).table
    monkeypatch.setattr(decisions, "_ALL_INTERVALS", 10)
    some = question.answer(shop).table
    assert_allclose(some["change"], whole["change"], atol=0.02)
    assert some["lower"].count() == 9 * 2
    assert_allclose(some["lower"].dropna(), whole["lower"][some["lower"].notna()], atol=0.02)


@pytest.mark.parametrize(
    ("question", "message"),
    [
        ("delist: [SN001]", "Did you mean"),
        ("reprice: {SN0001: 10%}", "with its sign"),
        ("reprice: {SN0001: -100%}", "with its sign"),
        ("launch: {text: crisps}", "needs the key 'questions.launch.price'"),
        ("delete: [SN0001]", "Did you mean 'delist'"),
    ],
)
def test_a_bad_question_stops_the_run_before_it_starts(question, message, capsys):
    SHOP.sales.to_csv("sales.csv", index=False)
    data = "{purchases: sales.csv, product: SKU, date: Date, quantity: Qty, panel: false}"
    Path("config.yaml").write_text(f"data: {data}\nmodel: {{variables: [price]}}\nquestions: [{{{question}}}]")
    assert main(["run", "config.yaml", "--out", "results"]) == 2
    assert message in capsys.readouterr().err
    assert not Path("results.unfinished").exists()


def test_the_report_opens_with_the_decision_in_names_and_money(results):
    browser_path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser_path is None:
        pytest.skip("Neither Chromium nor Chrome is installed.")
    sold = tp.load(results / "fit").data.times_chosen()
    with sync_playwright() as driver:
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
        page, errors = driver.chromium.launch(executable_path=browser_path, args=quiet).new_page(offline=True), []
        page.on("pageerror", lambda error: errors.append(error))
        page.goto((results / "report.html").as_uri())
        first = page.locator(".decision").first
        assert first.bounding_box()["y"] < page.viewport_size["height"] / 2
        assert first.locator("h3").inner_text() == f"Delist {NAMES[sold.idxmin()]}"
        assert "£" in first.locator(".totals").inner_text()
        above = page.inner_text("body").partition("Whether to trust it")[0]
        assert "held fixed" in above
        assert not {"naive", "projected", "lm1"} & set(above.lower().split())
        page.fill("#search", NAMES["SN0007"])
        row = page.locator("#substitutes tbody tr:visible", has_text="SN0007").first
        assert row.locator("td.money").all_inner_texts()[1].endswith("%)")
        assert page.locator("img[alt='The product map']").is_visible()
        assert not errors
