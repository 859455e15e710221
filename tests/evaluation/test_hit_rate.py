import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import torchproxy as tp
from tests.economies import second_choices


@pytest.fixture(scope="module")
def result(fitted):
    return tp.correct(fitted, tp.SecondChoice())


def test_people_counts_and_shares_give_the_scores_worked_out_with_pandas(table, result, tmp_path):
    people = (
        table[table["choice"] == 1]
        .set_index("choice_id")["product_id"]
        .to_frame("first")
        .assign(second=second_choices(table))
    )
    counts = pd.crosstab(people["first"], people["second"])
    shares = counts.div(counts.sum(axis=1), axis=0)
    predicted = result.to_frame().pivot(index="from_product", columns="to_product", values="corrected").fillna(0)
    scores = tp.hit_rate(result, people)
    assert scores.corrected == np.mean(
        [counts.loc[a, b] == counts.loc[a].max() for a, b in predicted.idxmax(axis=1).items()]
    )
    assert scores.to_frame().loc["corrected", "rmse"] == pytest.approx(
        ((predicted - shares) ** 2).mean(axis=None) ** 0.5
    )
    assert scores.closest["observed"].tolist() == counts.idxmax(axis=1).tolist()
    people.to_csv(tmp_path / "second.csv")
    for observed in (counts.iloc[::-1, ::-1], shares, tmp_path / "second.csv"):
        assert_frame_equal(tp.hit_rate(result, observed).to_frame(), scores.to_frame())


def test_only_products_with_second_choices_are_scored(result):
    scores = tp.hit_rate(result, pd.DataFrame({"first": ["a", "b"], "second": ["b", "g"]}))
    assert scores.to_frame()["products"].tolist() == [2, 2, 2]


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        (pd.DataFrame({"first": ["a"], "second": ["z"]}), "no product 'z'"),
        (pd.DataFrame({"first": ["a"], "second": ["a"]}), "'a' is its own second choice"),
        (pd.DataFrame({"b": [-1.0]}, ["a"]), r"negative for \('a', 'b'\)"),
        (pd.DataFrame({"first": ["a"], "secnd": ["b"]}), "Did you mean 'secnd'"),
        (pd.DataFrame({"first": list("aabb"), "second": list("bcac"), "n": [9, 1, 2, 5]}), "'n' may hold counts"),
    ],
)
def test_bad_second_choices_are_named(result, observed, message):
    with pytest.raises(tp.InputError, match=message):
        tp.hit_rate(result, observed)
