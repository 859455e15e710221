import re
import shutil
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from playwright.sync_api import sync_playwright

import torchproxy as tp
from tests.economies import PRODUCTS, PROXIES, simulate
from torchproxy.evaluation.assessment import assess
from torchproxy.evaluation.evidence import Evidence
from torchproxy.evaluation.findings import _missing_taste
from torchproxy.evaluation.substitutes import closest_substitutes
from torchproxy.formats import write_csv
from torchproxy.limits import LIMITS

AWKWARD = ["<script>", "=SUM(A1)", "50% & $x_1$", r"$\broken{$"]


@pytest.fixture(scope="module")
def result():
    names = dict(zip(PRODUCTS, AWKWARD, strict=False))
    data = tp.ChoiceData.from_long(simulate(800).replace({"product_id": names}))
    model, tuning = tp.MixedLogit(data.products, ["price"], rank=2), tp.Tuning(folds=0, max_epochs=2)
    fit = tp.finetune(model, data, None, PROXIES.rename(names), tuning, trainer={"enable_progress_bar": False})
    return tp.correct(fit, tp.SecondChoice())


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts, self.links = [], [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_the_report_is_self_contained_opens_with_the_verdict_and_keeps_names_as_text(result, tmp_path):
    tp.report({"<i>second</i>": result}, tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text())
    own_script = (Path(tp.__file__).parent / "evaluation" / "report.js").read_text()
    assert page.tags.count("script") == 1 and own_script in page.texts
    assert "i" not in page.tags and set(AWKWARD) <= set(page.texts)
    assert len(page.links) == 4 and all(link.startswith("data:image/png") for link in page.links)
    assert page.texts.index(assess(result.fit, {"x": result}).headline) < page.texts.index("The answer")
    with pytest.raises(tp.InputError, match="overwrite=True"):
        tp.report(result, tmp_path / "report.html")


def test_notebook_output_keeps_names_as_text(result):
    assert "script" not in Page(result._repr_html_() + result.fit._repr_html_()).tags
    assert "<script>" in Page(result._repr_html_()).texts and "mathjax_ignore" in result._repr_html_()


def test_plots_show_names_literally(result):
    for figure in (tp.plot_estimates(result), tp.plot_substitution(result), tp.plot_products(result.fit)):
        figure.draw_without_rendering()
        texts = [
            each for each in figure.findobj(lambda artist: hasattr(artist, "get_text")) if "50%" in each.get_text()
        ]
        assert texts and all("50% & $x_1$" in each._preprocess_math(each.get_text())[0] for each in texts)
        assert not any(each._preprocess_math(each.get_text())[1] for each in texts)


def test_latex_escapes_names(result):
    table = result.to_latex() + result.fit.to_latex()
    assert r"50\% \& \$x\_1\$" in table and r"\textless{}script\textgreater{}" in table and r"\broken" not in table
    assert {len(re.findall(r"(?<!\\)&", line)) for line in result.to_latex().splitlines() if line.endswith(r"\\")} == {
        7
    }


def test_a_spreadsheet_gets_no_formula(tmp_path):
    write_csv(pd.DataFrame({"name": ["=SUM(A1)", "@x", " +1", "-3", "plain"], "value": -0.5}), tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text().splitlines()[1:] == [
        "'=SUM(A1),-0.5",
        "'@x,-0.5",
        "' +1,-0.5",
        "-3,-0.5",
        "plain,-0.5",
    ]


@pytest.mark.heavy
def test_the_verdict_names_what_is_wrong(fitted):
    assert assess(fitted, {}).kind == "good"
    far = tp.fit_at(fitted.model, fitted.data, PROXIES, fitted.parameters.to_dict() | {"price": 0.0, "sd.q": 0.0})
    assert "re-centred first" in str(assess(far, {"pairs": tp.correct(far, tp.SecondChoice())}))
    found = assess(far, {"pairs": tp.correct(far, tp.SecondChoice(), recentre=False)})
    assert found.kind == "problem" and "too far from the truth" in str(found) and "q collapsed to zero" in str(found)
    narrow = tp.fit(
        fitted.model.with_rank(1), tp.ChoiceData.from_long(simulate(9000, deviations=(0.9, 1.1))), PROXIES[["p"]]
    )
    found = str(assess(narrow, {}))
    assert "misses a dimension" in found
    regularised = Evidence(narrow, {}, {}, lm2=tp.lm2(narrow, draws=200, method="regularised"))
    assert "misses a dimension" in next(_missing_taste(regularised)).text


def test_labels_on_a_crowded_product_map_do_not_overlap():
    shop = tp.datasets.simulate_shop(100, 4000, shelf=8)
    proxies = shop.attributes + np.random.default_rng(0).normal(0, 0.2, (100, 2))
    figure = tp.plot_products(tp.fit(tp.MixedLogit(shop.data.products, ["price"], rank=2), shop.data, proxies))
    figure.draw_without_rendering()
    boxes = [Text.get_window_extent(label) for label in figure.axes[0].texts]
    assert len(boxes) == 100 and max(box.count_overlaps(boxes) for box in boxes) == 1


@pytest.fixture(scope="module")
def large():
    drawn = tp.datasets.simulate_catalogue(150, 300, choices=5, rank=2, held_out=1)
    model = tp.MixedLogit(drawn.products, ["price"], rank=2, integration=tp.Integration(order=5))
    return tp.fit(model, drawn.data, drawn.attributes, effect_penalty=1)


def test_a_large_catalogue_gets_each_products_substitutes_in_blocks(large, monkeypatch):
    whole = tp.naive(large, tp.SecondChoice(aggregate=True)).to_frame()
    monkeypatch.setitem(LIMITS, "values in a counterfactual", 7000)
    found, estimator = closest_substitutes(large, [], 2)
    expected = whole.groupby("from_product")["naive"].nlargest(2)
    assert estimator == "naive"
    np.testing.assert_allclose(
        found.sort_values(["from_product", "value"], ascending=[True, False])["value"], expected, 1e-5
    )


def test_no_figure_of_a_large_catalogue_has_overlapping_labels(large):
    for figure in (tp.plot_products(large), tp.plot_substitution(tp.correct(large, tp.SecondChoice([0, 1, 2])))):
        figure.draw_without_rendering()
        axes = figure.axes[0]
        boxes = [Text.get_window_extent(label) for label in axes.texts or axes.get_xticklabels()]
        assert 40 <= len(boxes) <= 60 and max(box.count_overlaps(boxes) for box in boxes) == 1


@pytest.mark.heavy
def test_the_search_works_in_a_browser_without_a_network_and_texts_stay_texts(result, tmp_path):
    browser_path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser_path is None:
        pytest.skip("Neither Chromium nor Chrome is installed.")
    texts = {"e": "Crème brûlée </script><img src=x onerror=alert(1)>", "f": "Burnt cream", "g": "Plain crème"}
    tp.report(result, tmp_path / "report.html", descriptions=texts)
    with sync_playwright() as driver:
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
        page, events = driver.chromium.launch(executable_path=browser_path, args=quiet).new_page(offline=True), []
        for kind in ("dialog", "pageerror", "console"):
            page.on(kind, lambda event: events.append(event))
        page.on("request", lambda request: request.url.startswith(("file:", "data:")) or events.append(request.url))
        page.goto((tmp_path / "report.html").as_uri())
        names = page.locator("#substitutes tbody tr:visible td:first-child b")
        for typed, expected in (("CREME", ["e", "g"]), ("brulee creme", ["e"]), ("<script", ["<script>"]), ("zz", [])):
            page.fill("#search", typed)
            assert names.all_inner_texts() == expected and page.inner_text("#shown") == str(len(expected))
        page.fill("#search", "")
        assert names.count() == 7 and texts["e"] in page.inner_text("#substitutes") and not events
