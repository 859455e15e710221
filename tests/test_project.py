"""The docs' examples, the direction of imports, and the public names."""

import ast
import dataclasses
import graphlib
import importlib
import inspect
import operator
import re
import runpy
import shlex
from pathlib import Path

import pandas as pd
import pytest
import yaml

import torchproxy as tp
from torchproxy.cli import config
from torchproxy.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"
LAYERS = re.findall(r"^\| `(\w+)/`", (ROOT / "docs" / "contributing.md").read_text(), re.MULTILINE)

PUBLIC = """
BLP ChoiceBatch ChoiceData ChoiceDataModule ChoiceLoss ChoiceModule Demand Diversion Elasticities EquilibriumPrices
File Fit GMM HitRateMonitor IdentificationError ImageEncoder InputError Integration LM1Monitor Labelled MarketData
Markups MixedLogit NumericalError Parameter PriceDiversion ProjectionHead ProxyNetwork Result Revenue
Scenario SecondChoice
SecondChoiceEvaluator Shares Surplus SurplusChange TextEncoder TorchproxyWarning Tuning WelfareChange WillingnessToPay
bag_of_words compare correct coverage datasets datasets.load_books datasets.load_cereal datasets.load_retail
datasets.load_tastes datasets.simulate_catalogue datasets.redraw datasets.simulate_cereal datasets.simulate_choices
datasets.simulate_markets datasets.simulate_sales
datasets.simulate_shop differentiation_instruments embed export finetune fit fit_at
from_pyblp from_xlogit hit_rate lm1 lm2 load naive optimal_instruments pca plot_estimates plot_hit_rates plot_products
plot_substitution plot_training predict_entry proxy_error_bound read_images read_products read_second_choices
read_texts replicate report score substitutes
"""


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.heavy
@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page) and page != TUTORIAL], ids=lambda page: page.name
)
def test_the_examples_run(page, capsys, tmp_path, monkeypatch, real_file):
    if "load_books" in "".join(examples(page)):
        real_file("books/books.csv")
    monkeypatch.chdir(tmp_path)
    exec("\n".join(examples(page)), {})
    assert "print" not in examples(page)[0] or capsys.readouterr().out


@pytest.mark.heavy
@pytest.mark.filterwarnings("ignore:Of the 1.* lines in sales.csv")
def test_the_tutorial_works_as_typed_and_finds_the_truth(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, block in re.findall(r"```(\w+)\n(.*?)```", TUTORIAL.read_text(), re.DOTALL):
        if language == "python":
            exec(block, names)
        elif language == "yaml":
            assert yaml.safe_load(Path("config.yaml").read_text()) == yaml.safe_load(block)
        elif language == "sh":
            assert not any(main(shlex.split(line)[1:]) for line in block.splitlines())
    kinds = names["shop"].loadings.iloc[:, :6].idxmax(axis=1)
    closest = pd.read_csv("results/substitutes.csv").query("rank == 1")
    assert (closest["from_product"].map(kinds) == closest["to_product"].map(kinds)).mean() > 0.6
    assert names["fit"].parameters["price"] == pytest.approx(-1.2, abs=0.1)
    assert pd.read_csv("more/answers.csv")["question"].nunique() == 2


def test_a_recipes_table_replaces_only_the_one_with_its_header(tmp_path):
    write, page = runpy.run_path(str(ROOT / "docs" / "write_tables.py"))["write"], tmp_path / "page.md"
    books, power = "| Books | Seconds |\n| --- | --- |\n| old | 1 |\n", "| Power | Seconds |\n| --- | --- |\n"
    page.write_text(f"{books}\nText.\n\n{power}| old | 2 |\n| older | 3 |\n")
    printed = "Noise\n| Power  | Seconds |\n|:-------|--------:|\n| new    |         |"
    write(printed, [page])
    written = f"{books}\nText.\n\n{power}| new |  |\n"
    assert page.read_text() == written
    for wrong in ("No table", books.replace("old", "new") + "\n" + printed.replace("Power", "Other")):
        with pytest.raises(SystemExit):
            write(wrong, [page])
    assert page.read_text() == written


def test_each_table_of_figures_has_its_own_header():
    tool = runpy.run_path(str(ROOT / "docs" / "write_tables.py"))
    headers = [tool["header"](table) for page in tool["PAGES"] for table in tool["TABLE"].findall(page.read_text())]
    assert len(headers) == len(set(headers)) > 20


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text()):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def imported(path):
    """The parts of the package that a file imports, anywhere in it."""
    names = []
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
    assert "torchproxy" not in names, f"{path} imports the whole package"
    return {name.split(".")[1] for name in names if name.startswith("torchproxy.")}


@pytest.mark.parametrize("layer", LAYERS)
def test_a_package_imports_only_from_those_above_it(layer):
    for path in (ROOT / "torchproxy" / layer).rglob("*.py"):
        assert not imported(path) & set(LAYERS[LAYERS.index(layer) + 1 :]), path


@pytest.mark.parametrize(("own", "other"), [("choices", "markets"), ("markets", "choices")])
def test_neither_kind_of_data_imports_the_other(own, other):
    paths = list((ROOT / "torchproxy").glob(f"*/{own}/*.py"))
    assert len(paths) > 10
    for path in paths:
        assert not re.search(rf"torchproxy\.\w+\.{other}\b", path.read_text()), path


def test_no_files_import_each_other_in_a_circle():
    graph = {}
    for path in (ROOT / "torchproxy").rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text()))
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        graph[module] = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > 150  # A circle raises CycleError.


def test_the_helpers_at_the_top_import_no_package():
    for path in (ROOT / "torchproxy").glob("[!_]*.py"):
        assert not imported(path) & set(LAYERS), path


def test_the_config_page_names_every_key():
    """Or it says whose arguments they are."""
    readers = (
        tp.ChoiceData.from_long,
        tp.ChoiceData.from_purchases,
        tp.MixedLogit,
        tp.BLP,
        tp.GMM,
        tp.Tuning,
        tp.Integration,
    )
    built_ins = config.COUNTERFACTUALS.values()
    arguments = {name for each in (*readers, *built_ins) for name in inspect.signature(each).parameters}
    text = (ROOT / "docs" / "command-line.md").read_text() + f" `{' '.join(arguments)}`"
    others = (config.Config, config.File, config.Reprice)  # Nobody types their fields as a section's keys.
    sections = [value for value in vars(config).values() if dataclasses.is_dataclass(value) and value not in others]
    keys = {field.name for section in sections for field in dataclasses.fields(section)}
    assert len(keys) > 60 and not keys - set(re.findall(r"\w+", " ".join(re.findall(r"`[^`\n]+`", text))))


def test_the_method_page_names_functions_that_exist():
    named = re.findall(r"`([\w/]+\.py)::([\w.]+)`", (ROOT / "docs" / "method.md").read_text())
    assert len(named) > 15
    for file, name in named:
        assert operator.attrgetter(name)(importlib.import_module(f"torchproxy.{file[:-3].replace('/', '.')}"))


def test_the_architecture_page_lists_every_package():
    assert set(LAYERS) == {path.parent.name for path in (ROOT / "torchproxy").glob("*/__init__.py")}


def test_the_public_names_are_exactly_these():
    assert sorted([*tp.__all__, *(f"datasets.{name}" for name in tp.datasets.__all__)]) == sorted(PUBLIC.split())
    assert all(getattr(module, name) for module in (tp, tp.datasets) for name in module.__all__)
