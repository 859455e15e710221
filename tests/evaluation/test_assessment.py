import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from scipy.stats import binomtest, gumbel_r, norm

import torchproxy as tp
from tests.economies import PRODUCTS, PROXIES, second_choices, simulate
from torchproxy.data.choices.second_choices import second_choice_matrix
from torchproxy.evaluation import agreement, findings, power
from torchproxy.evaluation.assessment import assess
from torchproxy.evaluation.baseline import logit_second_choices

VARIABLES = ["price", "promo"]


def counted(table):
    first = table[table["choice"] == 1].set_index("choice_id")["product_id"]
    return pd.crosstab(first, second_choices(table))


def about(assessment, words):
    (finding,) = [each for each in assessment.findings if words in each.text]
    return finding


def matrix(result, column):
    return result.to_frame().pivot(index="from_product", columns="to_product", values=column).fillna(0)


@pytest.fixture(scope="module")
def counts():
    return counted(simulate(9000, seed=1))


@pytest.fixture(scope="module")
def logit(fitted):
    return tp.fit(tp.MixedLogit(PRODUCTS, VARIABLES), fitted.data)


def test_second_choices_support_the_right_model_even_if_nobody_asked_for_them(fitted, counts):
    found = assess(fitted, {}, counts)
    assert found.kind == "good"
    assert "9,000 answers" in about(found, "do not contradict").statistics
    assert about(found, "better than a plain logit").kind == "good"
    assert found.hits.corrected > found.hits.logit


def test_second_choices_condemn_a_plain_logit(logit, counts):
    found = assess(logit, {"pairs": tp.correct(logit, tp.SecondChoice())}, counts)
    assert about(found, "contradict the model").kind == found.findings[0].kind == "problem"
    assert about(found, "no better than a plain logit").kind == "caution"


def test_a_gap_between_the_two_ways_to_add_margins_is_a_caution(fitted):
    frame = tp.correct(fitted, tp.SecondChoice(["a"], aggregate=True)).to_frame(1 - 0.01 / 6).set_index("to_product")
    share = frame.loc["b", "corrected"]
    margins = [frame.loc["b", "upper"] - share, norm.isf(0.01 / 12) * (share * (1 - share) / 600) ** 0.5]
    raised = share + (np.hypot(*margins) + sum(margins)) / 2
    shares = frame["corrected"] * (1 - raised) / (1 - share)
    shares["b"] = raised
    observed = (600 * shares).round().to_frame("a").T
    assert about(assess(fitted, {}, observed), "at the edge").kind == "caution"


def test_a_few_answers_condemn_nothing(fitted):
    assert assess(fitted, {}, pd.DataFrame({"first": list("aab"), "second": list("ddc")})).kind == "caution"


@pytest.mark.parametrize("whole_percentages", [False, True])
def test_shares_get_no_invented_sample_size(logit, counts, whole_percentages):
    shares = counts.div(counts.sum(axis=1), axis=0)
    found = assess(logit, {}, (100 * shares).round() if whole_percentages else shares)
    finding = about(found, "lie outside the intervals")
    assert finding.kind == "caution" and "no known sample size" in finding.advice
    assert "not tested" in about(found, "than a plain logit").statistics


def test_the_gap_between_the_two_means_does_not_condemn_a_right_model():
    """In half the shops a is dear and c is cheap, so a's buyers rarely see a cheap c."""

    def drawn(people, seed):
        random = np.random.default_rng(seed)
        price = np.where(random.random((people, 1)) < 0.5, [0, 0, 3.0], [3.0, 3, 0]) + random.random((people, 3))
        rank = (price - random.gumbel(size=price.shape)).argsort(1).argsort(1).ravel()
        table = {"choice_id": np.arange(people).repeat(3), "product_id": list("abc") * people, "price": price.ravel()}
        return pd.DataFrame(table).assign(rank=rank, choice=(rank == 0).astype(int))

    fit = tp.fit(tp.MixedLogit(list("abc"), ["price"]), tp.ChoiceData.from_long(drawn(3000, 0)))
    observed = counted(drawn(20_000, 1))
    result = tp.correct(fit, tp.SecondChoice())
    assert observed.loc["a", "b"] / observed.loc["a"].sum() > matrix(result, "upper").loc["a", "b"] + 0.2
    assert about(assess(fit, {"pairs": result}, observed), "do not contradict").kind == "good"


def test_the_allowed_gaps_are_those_of_exact_binomial_intervals(logit):
    observed = counted(simulate(12_000, seed=2))
    found = agreement.agreement(logit, second_choice_matrix(observed, PRODUCTS, False))
    level = 1 - 0.01 / 42
    excess = {}
    for row in tp.correct(logit, tp.SecondChoice(aggregate=True)).to_frame(level).itertuples():
        test = binomtest(observed.loc[row.from_product, row.to_product], observed.loc[row.from_product].sum())
        limit = test.proportion_ci(level)[int(test.statistic < row.corrected)]
        allowed = row.upper - row.corrected + abs(test.statistic - limit) + 1e-4
        excess[row.from_product, row.to_product] = (abs(test.statistic - row.corrected) / allowed, allowed)
    worst = max(excess, key=excess.get)
    assert (found.worst.first, found.worst.second) == worst
    assert found.worst.allowed == pytest.approx(excess[worst][1])
    assert found.contradicted == sum(ratio > 1 for ratio, _ in excess.values()) > 0


def test_the_contest_with_logit_is_a_paired_test_of_brier_scores(fitted, logit):
    observed = counted(simulate(400, seed=3))
    own, plain = (matrix(tp.correct(fit, tp.SecondChoice(aggregate=True)), "corrected") for fit in (fitted, logit))
    gains = []
    for (first, second), count in observed.stack().items():
        answer = own.columns == second
        gains += [((plain.loc[first] - answer) ** 2).sum() - ((own.loc[first] - answer) ** 2).sum()] * count
    tested = agreement.agreement(fitted, second_choice_matrix(observed, PRODUCTS, False))
    found = agreement.contest(tested, logit_second_choices(tested.result))
    assert found.z == pytest.approx(np.sum(gains) / np.linalg.norm(gains), rel=1e-4)
    assert found.logit**2 - found.model**2 == pytest.approx(np.mean(gains) / 7, rel=1e-4)


def test_a_model_is_worse_than_logit_for_people_without_tastes(fitted):
    found = assess(fitted, {}, counted(simulate(9000, seed=4, deviations=(0, 0))))
    assert about(found, "worse than a plain logit").kind == "caution"


def test_only_the_first_choices_with_most_answers_are_tested(fitted, counts, monkeypatch):
    monkeypatch.setattr(agreement, "_MOST_FIRST_CHOICES", 2)
    found = assess(fitted, {}, counts)
    assert set(found.hits.closest.index) == set(counts.sum(axis=1).nlargest(2).index)
    assert "2 first choices were tested, and 5 were not" in about(found, "do not contradict").statistics


@pytest.mark.heavy
def test_a_survey_without_the_outside_option_is_no_proof():
    table = simulate(3000, outside=True)
    fit = tp.fit(
        tp.MixedLogit(PRODUCTS, VARIABLES, rank=2), tp.ChoiceData.from_long(table, outside_option=True), PROXIES
    )
    observed = counted(table)
    assert about(assess(fit, {}, observed), "do not contradict").kind == "good"
    assert about(assess(fit, {}, observed.drop(columns="outside")), "buy nothing").kind == "caution"


def test_market_shares_are_tested_in_the_market_that_was_asked_for():
    drawn = tp.datasets.simulate_markets(60)
    proxies = drawn.attributes[["e1"]]
    truth = tp.fit_at(drawn.model, drawn.data, proxies, drawn.parameters)
    observed = (5000 * matrix(tp.correct(truth, tp.SecondChoice(market=7)), "naive")).round()
    fit = tp.fit(drawn.model, drawn.data, proxies)
    found = assess(fit, {"pairs": tp.correct(fit, tp.SecondChoice(market=7))}, observed)
    assert about(found, "do not contradict").kind == about(found, "better than a plain logit").kind == "good"
    assert "markets, 60." in about(found, "too thin for a model of this size").statistics
    assert about(assess(fit, {}, observed), "contradict the model").kind == "problem"


def test_a_model_without_tastes_is_never_good():
    data = tp.ChoiceData.from_long(simulate(3000, deviations=(0, 0)))
    plain = tp.fit(tp.MixedLogit(PRODUCTS, VARIABLES), data)
    values = plain.parameters.to_dict() | {"sd.p": 0.0}
    collapsed = tp.fit_at(plain.model.with_rank(1), data, PROXIES[["p"]], values)
    for fit in (plain, collapsed):
        found = assess(fit, {})
        assert found.kind == about(found, "in proportion to their shares").kind == "caution"
    by_income = tp.fit(tp.MixedLogit(PRODUCTS, VARIABLES, product_specific=["income"]), data)
    assert "in proportion" not in str(assess(by_income, {}))


def test_thin_data_is_never_good():
    data = tp.ChoiceData.from_long(simulate(100))
    fit = tp.fit(tp.MixedLogit(PRODUCTS, VARIABLES, rank=2), data, PROXIES)
    found = assess(fit, {})
    assert found.lm1.passed and found.lm2.passed and found.kind == "caution"
    assert about(found, "too thin to tell whether").kind == about(found, "too thin for a model").kind == "caution"


def test_wide_intervals_are_named_only_for_probabilities():
    data = tp.ChoiceData.from_long(simulate(40))
    fit = tp.fit(tp.MixedLogit(PRODUCTS, VARIABLES, rank=2), data, PROXIES)
    results = {"pairs": tp.correct(fit, tp.SecondChoice()), "price": tp.correct(fit, tp.Elasticities())}
    assert about(assess(fit, results), "span most of 0 to 1").text.startswith("In pairs")


def test_the_detectable_taste_follows_from_the_information_of_a_logit():
    table = simulate(1500, ragged=False, deviations=(0, 0))
    fit = tp.fit(tp.MixedLogit(PRODUCTS, VARIABLES), tp.ChoiceData.from_long(table))
    features = np.concatenate(
        [table[VARIABLES].to_numpy().reshape(-1, 7, 2), np.tile(np.eye(7)[:, 1:], (1500, 1, 1))], 2
    )
    shares = fit.predict(table).to_numpy().reshape(-1, 7)
    chosen = table["choice"].to_numpy().reshape(-1, 7) == 1
    slopes = features - (shares[..., None] * features).sum(1, keepdims=True)
    information = np.einsum("nj,nja,njb->ab", shares, slopes, slopes)

    def by_variance(attribute, step):
        """The derivative of each log-probability in the new taste's variance, after a step in the parameters."""
        moved = softmax(np.log(shares) + features @ step, axis=1)
        squares = (attribute - (moved @ attribute)[:, None]) ** 2
        return (squares - (moved * squares).sum(1, keepdims=True)) / 2

    informations = []
    for attribute in power.missing_attributes(fit).numpy().T:
        assert attribute.std() == pytest.approx(1)
        changes = [by_variance(attribute, step) - by_variance(attribute, -step) for step in 1e-5 * np.eye(8)]
        slope = [change[chosen].sum() / 2e-5 for change in changes]
        purged = by_variance(attribute, np.zeros(8)) + slopes @ np.linalg.solve(information, slope)
        informations.append((shares * purged**2).sum())
    variance = power.detectable_taste(fit, 12.0) ** 2
    mean = variance / (1 + variance / gumbel_r.var()) * np.median(informations) ** 0.5
    assert norm.sf(12**0.5, mean) == pytest.approx(0.8, rel=1e-4)
    assert power.detectable_taste(fit, 1000.0) == np.inf


def test_the_words_have_no_jargon_and_the_statistics_come_beneath(fitted, logit, counts):
    for fit in (fitted, logit):
        found = assess(fit, {}, counts)
        assert not any("LM" in each.text + each.advice for each in found.findings)
        assert f"\n    LM1 is {found.lm1.statistic:.1f}" in str(found)
        assert f"\n    LM2 is {found.lm2.statistic:.1f}" in str(found)
        assert str(found).endswith("they ignore the choice among proxies.")


def test_one_failed_counterfactual_does_not_condemn_the_others(fitted):
    failures = {"surplus": "It is not identified."}
    found = assess(fitted, {"shares": tp.correct(fitted, tp.Shares())}, failures=failures)
    assert found.kind == "caution" and "It is not identified." in about(found, "surplus could not").text
    assert assess(fitted, {}, failures=failures).kind == "problem"


def test_a_tuned_panel_in_a_large_catalogue_gets_a_caution(monkeypatch):
    table = simulate(150, tasks=3)
    panel = tp.ChoiceData.from_long(table, panel="person")
    model = tp.MixedLogit(PRODUCTS, VARIABLES, rank=1)

    def tuned(data):
        tuning = tp.Tuning(folds=0, max_epochs=1)
        return tp.finetune(model, data, None, PROXIES[["p"]], tuning, trainer={"enable_progress_bar": False})

    fit = tuned(panel)
    assert "evidence.md" not in str(assess(fit, {}))
    monkeypatch.setattr(findings, "is_large", lambda model: True)
    finding = about(assess(fit, {}), "large catalogue")
    assert finding.kind == "caution" and "a few stores first" in finding.advice
    for other in (tuned(tp.ChoiceData.from_long(table.drop(columns="person"))), tp.fit(model, panel, PROXIES[["p"]])):
        assert "evidence.md" not in str(assess(other, {}))
