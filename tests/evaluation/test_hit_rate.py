import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import torchproxy as tp
from tests.economies import PROXIES, second_choices, simulate
from torchproxy.evaluation import baseline
from torchproxy.evaluation.hit_rate import second_choice_scores
from torchproxy.evaluation.ranking import Scorer
from torchproxy.limits import LIMITS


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
    assert scores.to_frame()["products"].tolist() == [2, 2, 2, 2]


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


def logit_rmse(shares, observed, aggregate):
    """A logit's buyers of A go to B with probability P_B / (1 - P_A). ``shares`` is NaN where not on offer."""
    errors = []
    for first, counts in observed.iterrows():
        rows = shares.dropna(subset=first).fillna(0)
        second = rows.div(1 - rows[first], axis=0).assign(**{first: 0.0})
        predicted = np.average(second, axis=0, weights=rows[first] if aggregate else None)
        errors.append(predicted - (counts / counts.sum()).reindex(shares.columns, fill_value=0))
    return np.sqrt(np.mean(np.square(errors)))


OBSERVED = pd.DataFrame({"b": [5, 0], "c": [1, 4], "e": [2, 3]}, ["a", "b"])


@pytest.mark.parametrize("aggregate", [False, True])
def test_plain_logit_comes_last_and_is_averaged_as_the_result_is(fitted, table, aggregate):
    logit = tp.fit(tp.MixedLogit(fitted.data.products, ["price", "promo"]), fitted.data)
    shares = table.assign(share=logit.predict(table)).pivot(index="choice_id", columns="product_id", values="share")
    scores = tp.hit_rate(tp.correct(fitted, tp.SecondChoice(["b", "a", "f"], aggregate)), OBSERVED)
    assert scores.to_frame().index.tolist() == ["naive", "corrected", "projected", "logit"]
    assert scores.to_frame().loc["logit", "rmse"] == pytest.approx(logit_rmse(shares, OBSERVED, aggregate))
    assert scores.logit == tp.hit_rate(tp.correct(logit, tp.SecondChoice(aggregate=aggregate)), OBSERVED).naive


@pytest.mark.parametrize("market", [None, 11])
def test_plain_logit_for_market_shares_follows_from_the_shares(market):
    drawn = tp.datasets.simulate_markets(50)
    fit = tp.fit(drawn.model, drawn.data.with_micro(drawn.micro, [("income", "e1")]), drawn.attributes[["e1"]])
    shares = drawn.products.pivot(index="market_ids", columns="product_ids", values="shares")
    shares = shares.assign(outside=1 - shares.sum(axis=1)).loc[market:market]
    scores = tp.hit_rate(tp.correct(fit, tp.SecondChoice(market=market)), OBSERVED).to_frame()
    offered = OBSERVED[shares[OBSERVED.index].notna().any()]
    assert scores.loc["logit", "rmse"] == pytest.approx(logit_rmse(shares, offered, aggregate=False))


def test_plain_logit_is_fitted_once_and_never_for_a_training_log(fitted, monkeypatch):
    fits = []
    monkeypatch.setattr(baseline, "estimate", lambda *given, **named: fits.append(1) or tp.fit(*given, **named))
    fit = tp.fit_at(fitted.model, fitted.data, PROXIES)
    logged = second_choice_scores(fit, OBSERVED)
    assert list(logged) == ["hit_rate_naive", "hit_rate_corrected", "rmse_naive", "rmse_corrected"] and not fits
    for aggregate in (False, True):
        tp.hit_rate(tp.correct(fit, tp.SecondChoice(aggregate=aggregate)), OBSERVED)
    assert len(fits) == 1


def test_plain_logit_takes_the_fits_penalty_for_a_product_that_nobody_chose(fitted):
    table = simulate(600)
    table = table[~table["choice_id"].isin(table.query("choice == 1 and product_id == 'g'")["choice_id"])]
    fit = tp.fit(fitted.model, tp.ChoiceData.from_long(table), PROXIES, effect_penalty=1.0)
    assert tp.hit_rate(tp.correct(fit, tp.SecondChoice()), OBSERVED).logit >= 0


def test_a_logit_that_cannot_be_fitted_is_named_and_the_rest_is_scored(fitted, monkeypatch):
    def refuse(*given, **named):
        raise tp.IdentificationError("Nobody chose it.")

    result = tp.correct(tp.fit_at(fitted.model, fitted.data, PROXIES), tp.SecondChoice())
    monkeypatch.setattr(baseline, "estimate", refuse)
    with pytest.warns(tp.TorchproxyWarning, match=r"plain logit\. Nobody chose"):
        scores = tp.hit_rate(result, OBSERVED)
    assert np.isnan(scores.logit) and scores.to_frame().index.tolist() == ["naive", "corrected", "projected"]


@pytest.fixture
def people(table):
    first = table[table["choice"] == 1].set_index("choice_id")["product_id"].to_frame("first")
    return first.assign(second=second_choices(table))


def test_individual_scores_are_those_of_ranking_each_persons_options(result, people):
    scores = tp.hit_rate(result, people, k=2).individual
    for estimator in ("naive", "corrected"):
        frame = result.to_frame().set_index(["from_product", "to_product"])[estimator]
        pairs = pd.MultiIndex.from_frame(people)
        rank = frame.groupby(level=0).rank(ascending=False)[pairs]
        expected = [(rank <= 2).mean(), (1 / rank).mean(), np.log(frame[pairs]).mean()]
        assert_allclose(scores.loc[estimator, ["hit_rate_at_k", "mrr", "log_score"]], expected)


def test_ties_count_as_a_random_order_and_what_was_ruled_out_is_said():
    scorer = Scorer(pd.DataFrame({"first": ["a", "a", "a"], "second": ["c", "c", "e"]}), list("abcde"), False, 2)
    scorer.add("naive", np.array([0]), np.array([[0, 0.6, 0.2, 0.2, 0]]))
    expected = [2 / 3 * 0.5, 2 / 3 * (1 / 2 + 1 / 3) / 2 + 1 / 3 / 4, -np.inf, 1 / 3]
    assert_allclose(scorer.result().individual.loc["naive"], expected)


def test_a_fit_is_scored_in_blocks_as_a_whole_result_is(fitted, people, monkeypatch):
    asked = tp.SecondChoice(aggregate=True)
    expected, naive = (tp.hit_rate(each(fitted, asked), people, 3) for each in (tp.correct, tp.naive))
    monkeypatch.setitem(LIMITS, "values in a counterfactual", 15)
    monkeypatch.setattr("torchproxy.evaluation.substitutes._BLOCK_VALUES", 15)
    for whole, corrected in ((expected, True), (naive, False)):
        found = tp.hit_rate(fitted, people, 3, corrected=corrected)
        assert_frame_equal(found.to_frame(), whole.to_frame(), atol=1e-4)
        assert_frame_equal(found.individual, whole.individual, atol=1e-3)
        assert_frame_equal(found.closest, whole.closest)
    with pytest.raises(tp.InputError, match="not corrected"):
        _ = naive.corrected
