"""The docs' examples, the direction of imports, and the public names."""

import ast
import re
from pathlib import Path

import pytest

import torchproxy as tp

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = re.findall(r"^\| `(\w+)/`", (ROOT / "docs" / "contributing.md").read_text(), re.MULTILINE)

PUBLIC = """
BLP ChoiceBatch ChoiceData ChoiceDataModule ChoiceModule Demand Diversion Elasticities EquilibriumPrices File Fit
GMM HitRateMonitor IdentificationError InputError Integration LM1Monitor Labelled MarketData Markups MixedLogit
NumericalError Parameter PriceDiversion ProjectionHead ProxyNetwork Result Scenario SecondChoice Shares Surplus
SurplusChange TextEncoder TorchproxyWarning Tuning WillingnessToPay bag_of_words compare correct coverage datasets
datasets.load_books datasets.load_cereal datasets.redraw datasets.simulate_cereal datasets.simulate_choices
datasets.simulate_markets datasets.simulate_shop differentiation_instruments embed finetune fit fit_at from_pyblp
from_xlogit hit_rate lm1 lm2 load optimal_instruments
pca plot_estimates plot_hit_rates plot_products plot_substitution plot_training
predict_entry proxy_error_bound read_products read_second_choices read_texts replicate report
"""


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_the_examples_run(page, capsys):
    exec("\n".join(examples(page)), {})
    assert "print" not in examples(page)[0] or capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text()):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("layer", LAYERS)
def test_a_package_imports_only_from_those_above_it(layer):
    for path in (ROOT / "torchproxy" / layer).glob("*.py"):
        modules = [node.module for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        used = {module.split(".")[1] for module in modules if module.startswith("torchproxy.")}
        assert not used & set(LAYERS[LAYERS.index(layer) + 1 :]), path


def test_the_architecture_page_lists_every_package():
    assert set(LAYERS) == {path.parent.name for path in (ROOT / "torchproxy").glob("*/__init__.py")}


def test_the_public_names_are_exactly_these():
    assert sorted([*tp.__all__, *(f"datasets.{name}" for name in tp.datasets.__all__)]) == sorted(PUBLIC.split())
    assert all(getattr(module, name) for module in (tp, tp.datasets) for name in module.__all__)
