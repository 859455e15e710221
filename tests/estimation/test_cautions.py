"""What a fit keeps and shows, and what it refuses."""

from dataclasses import replace

import numpy as np
import pytest

import torchproxy as tp
from torchproxy.errors import caution, held_warnings, warn
from torchproxy.estimation.estimator import Estimator
from torchproxy.estimation.fit import keeps_cautions
from torchproxy.estimation.optimize import starts
from torchproxy.estimation.reports import IntegrationReport
from torchproxy.evaluation.assessment import assess, assess_uncorrected

SHOP = tp.datasets.simulate_shop(n_products=5, n_consumers=600, shelf=3)
MODEL = tp.MixedLogit(SHOP.data.products, ["price"], rank=1)
PROXY = SHOP.attributes.iloc[:, :1]
TABLES = {
    "predict": lambda fit: fit.predict(SHOP.choices.head(3)),
    "substitutes": tp.substitutes,
    "score": lambda fit: tp.score(fit, SHOP.data),
}
RESULTS = {"naive": lambda fit: tp.naive(fit, tp.Shares()), "correct": lambda fit: tp.correct(fit, tp.Shares())}


@pytest.fixture(scope="module")
def doubted():
    @keeps_cautions
    def make():
        with held_warnings() as said:
            caution("Of a trial that was dropped.")
            caution("Of the trial that won.")
        warn(said[1])
        warn("Only a notice.")
        return tp.fit(MODEL, SHOP.data, PROXY, starts=1)

    with held_warnings():
        return make()


def test_a_fit_keeps_the_cautions_of_the_work_that_counted(doubted):
    assert doubted.cautions == ("Of the trial that won.",)
    assert "Of the trial that won." in repr(tp.naive(doubted, tp.Shares()))
    assert "Of the trial that won." in str(assess_uncorrected(doubted))


@pytest.mark.parametrize("name", TABLES)
def test_a_table_comes_with_them(doubted, name):
    with pytest.warns(tp.TorchproxyWarning, match="Of the trial that won"):
        assert TABLES[name](doubted).attrs["cautions"] == doubted.cautions


@pytest.mark.parametrize("name", TABLES | RESULTS)
def test_a_fit_that_failed_gives_no_result(name):
    with pytest.warns(tp.TorchproxyWarning, match="did not converge"):
        fit = tp.fit(MODEL, SHOP.data, PROXY, max_iterations=1, starts=1)
    with pytest.raises(tp.IdentificationError, match=r"did not converge.*max_iterations.*tp\.fit_at"):
        (TABLES | RESULTS)[name](fit)
    assert assess_uncorrected(fit).kind == "problem"
    assert tp.fit_at(fit.model, fit.data, fit.proxies, fit.parameters).status == "given"


@pytest.mark.parametrize(("shift", "status"), [(0.5, "converged"), (1.5, "failed")])
def test_integration_that_stops_far_short_is_a_failure(monkeypatch, shift, status):
    refine = Estimator._refine
    report = IntegrationReport(16_384, True, 0.1, 3.0, shift)
    monkeypatch.setattr(Estimator, "_refine", lambda *arguments: replace(refine(*arguments), report=report))
    with pytest.warns(tp.TorchproxyWarning, match="Integration stopped at 16,384 nodes.*max_nodes="):
        fit = tp.fit(MODEL, SHOP.data, PROXY, starts=1)
    assert fit.status == status
    assert fit.to_frame()["se"].isna().all() == (status == "failed")


def test_starts_go_on_until_two_agree(monkeypatch):
    ends = iter([0, 5, 7, 5, 6, 0, 9])
    losses = {}
    monkeypatch.setattr(
        starts, "_loss", lambda task, fit: losses[fit] if fit in losses else losses.setdefault(fit, next(ends))
    )
    fit = tp.fit(MODEL, SHOP.data, PROXY)
    assert fit.starts == (0, 5, 7, 5, 6, 0)


def test_a_prediction_may_not_mix_groups_that_were_never_offered_together():
    table = SHOP.choices.assign(
        product_id=SHOP.choices["product_id"] + np.where(SHOP.choices["choice_id"] % 2, "a", "b")
    )
    data = tp.ChoiceData.from_long(table)
    model = tp.MixedLogit(data.products, ["price"])
    with pytest.raises(tp.IdentificationError, match="collinear"):
        tp.fit(model, data)
    with pytest.warns(tp.TorchproxyWarning, match="never offered together"):
        fit = tp.fit(model, data, method="autograd")
        assert fit.predict(table.head(3)).sum() == pytest.approx(1)
    with pytest.raises(tp.IdentificationError, match=r"never offered together.*effect_penalty=1"):
        fit.predict(table.head(6).assign(choice_id=0))


def test_a_rho_at_its_upper_bound_gets_no_intervals():
    model = tp.MixedLogit(SHOP.data.products, ["price"], nests=dict.fromkeys(SHOP.data.products[:2], "pair"))
    values = {"price": 0.0, "rho": 0.99} | {f"effect.{product}": 0.0 for product in SHOP.data.products}
    with pytest.raises(tp.IdentificationError, match="'rho' is at or past its upper bound"):
        tp.correct(tp.fit_at(model, SHOP.data, None, values), tp.Shares())


def test_the_verdict_does_not_reject_a_result_that_was_recentred():
    values = {"price": 1.0, f"sd.{PROXY.columns[0]}": 1.0} | {f"effect.{each}": 0.0 for each in SHOP.data.products}
    fit = tp.fit_at(MODEL, SHOP.data, PROXY, values)
    one_step, recentred = (
        str(assess(fit, {"shares": tp.correct(fit, tp.Shares(), recentre=flag)})) for flag in (False, True)
    )
    assert "too far from the truth" in one_step
    assert "too far from the truth" not in recentred
    assert "The correction re-centred first" in recentred
