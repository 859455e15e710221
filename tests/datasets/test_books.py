"""The paper's application, against reference values from a separate implementation."""

import os
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import torchproxy as tp
from torchproxy.datasets.files import fetch


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("name", "log_likelihood", "hits", "rmse", "lm1", "dim"),
    [
        ("USE", -20484.565, [4, 7], [0.0666, 0.0710], 10.31, 28),
        ("ST", -20484.930, [4, 7], [0.0689, 0.0757], 17.00, 28),
        ("COUNT", -20489.879, [2, 2], [0.0859, 0.1014], 31.92, 35),
        ("TFIDF", -20489.881, [2, 2], [0.0858, 0.1007], 31.44, 35),
    ],
)
def test_the_published_estimates(books, name, log_likelihood, hits, rmse, lm1, dim):
    fit = books.published_fit(f"user_reviews_{name}_text")
    scores = tp.hit_rate(tp.correct(fit, tp.SecondChoice()), books.second_choices).to_frame().iloc[:2]
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=0.002)
    assert scores["hits"].tolist() == hits
    assert_allclose(scores["rmse"], rmse, atol=1e-4)
    assert (tp.lm1(fit).statistic, tp.lm1(fit).dim) == (pytest.approx(lm1, abs=0.03), dim)


def test_all_ninety_second_choice_probabilities(books):
    path = Path(os.environ.get("TORCHPROXY_DATA", "")) / "books" / "expected_reviews_USE.csv"
    if not path.is_file():
        pytest.skip("TORCHPROXY_DATA has no books/expected_reviews_USE.csv")
    expected = pd.read_csv(path, index_col=[0, 1])
    frame = tp.correct(books.published_fit("user_reviews_USE_text"), tp.SecondChoice()).to_frame()
    assert len(frame) == len(expected) == 90
    assert_allclose(frame.set_index(expected.index.names).loc[expected.index, expected.columns], expected, atol=1e-3)


def test_the_refit_and_plain_logit(books):
    variables, proxies = ["price", "position"], books.proxies("user_reviews_ST_text")[["pc1", "pc2"]]
    fit = tp.fit(tp.MixedLogit(books.data.products, variables, rank=2), books.data, proxies)
    assert fit.converged and fit.log_likelihood == pytest.approx(-20484.227, abs=0.002)
    assert_allclose(fit.parameters[["sd.pc1", "sd.pc2"]], [0.964, 0.430], atol=0.003)
    assert tp.lm1(fit).statistic == pytest.approx(16.15, abs=0.02)
    logit = tp.fit(tp.MixedLogit(books.data.products, variables), books.data)
    assert logit.log_likelihood == pytest.approx(-20488.371, abs=0.001)
    assert books.second_choices.to_numpy().sum() == len(books.data) == 9265


def test_a_missing_or_altered_file_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHPROXY_DATA", str(tmp_path))
    with pytest.raises(tp.InputError, match=r"has no books/books\.csv"):
        fetch("books/books.csv")
    (tmp_path / "books").mkdir()
    (tmp_path / "books" / "books.csv").write_text("id\n1\n")
    with pytest.raises(tp.InputError, match="SHA-256"):
        fetch("books/books.csv")


def test_a_download_with_another_checksum_is_named(monkeypatch, tmp_path):
    monkeypatch.delenv("TORCHPROXY_DATA", raising=False)
    monkeypatch.setattr("pooch.os_cache", lambda _: tmp_path)
    monkeypatch.setattr(
        "pooch.core.choose_downloader", lambda *_, **__: lambda url, file, _: Path(file).write_text("x")
    )
    with pytest.raises(tp.InputError, match="does not have the published SHA-256"):
        tp.datasets.load_books()
