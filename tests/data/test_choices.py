import numpy as np
import pandas as pd
import pytest
import torch

import torchproxy as tp
from tests.economies import PRODUCTS, second_choices, simulate

MODEL = tp.MixedLogit(PRODUCTS, ["price", "promo"])


def assert_same_batch(first, second, model=MODEL):
    for name in ("variables", "available", "chosen", "person", "weight"):
        assert torch.equal(getattr(first.batch(model), name), getattr(second.batch(model), name)), name


@pytest.mark.parametrize("marks", [(False, True), ("no", "yes"), ("FALSE", " True "), (0.0, 1.0)])
def test_ways_to_mark_the_choice_in_any_row_order(table, marks):
    marked = table.assign(choice=table["choice"].map(dict(enumerate(marks)))).sample(frac=1, random_state=0)
    assert_same_batch(tp.ChoiceData.from_long(marked), tp.ChoiceData.from_long(table))


def test_leading_zeros_keep_ids_apart(tmp_path):
    (tmp_path / "c.csv").write_text("choice_id,product_id,choice\n10,007,1\n10,7,0\n2,7,1\n2,007,0\n")
    data = tp.ChoiceData.from_long(tmp_path / "c.csv")
    assert data.products == ("007", "7") and data.ids.tolist() == [2, 10]


def test_a_missing_value_for_an_unavailable_product_is_ignored_in_gradients_too(table):
    full = table.pivot(index="choice_id", columns="product_id").stack().reset_index()
    data = tp.ChoiceData.from_long(full.assign(shown=full["price"].notna()), available="shown")
    assert full["price"].isna().any()
    assert_same_batch(data, tp.ChoiceData.from_long(table))
    model = tp.MixedLogit(PRODUCTS, ["price"], ["price"])
    model.loss(data.batch(model)).backward()
    assert model.coefficients.grad.isfinite().all() and model.random_scale.grad.isfinite().all()


def test_no_chosen_row_means_the_outside_option(table):
    table.loc[table["choice_id"] == 17, "choice"] = 0
    assert tp.ChoiceData.from_long(table, outside_option=True).batch(MODEL).chosen[17] == len(PRODUCTS)
    with pytest.raises(tp.InputError, match=r"Choice 17 has no chosen row.*outside_option=True"):
        tp.ChoiceData.from_long(table)


def changed(table, column, value):
    return table.assign(**{column: table[column].astype(object).mask(table["choice_id"] == 17, value)})


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda t: t.rename(columns={"choice": "choise"}), {}, "no column 'choice'.*Did you mean 'choise'"),
        (lambda t: t.rename(columns={"price": "prices"}), {}, "no column 'price'.*Did you mean 'prices'"),
        (lambda t: changed(t, "choice", 1), {}, "Choice 17 has more than one chosen row"),
        (lambda t: changed(t, "choice", 2), {}, "'choice' of .* has 2 in data row"),
        (lambda t: changed(t, "choice", None), {}, r"'choice' is missing for \(choice, product\) \(17, "),
        (lambda t: changed(t, "price", np.nan), {}, r"'price' is missing or infinite for \(choice, product\) \(17, "),
        (lambda t: changed(t, "price", "cheap"), {}, "'price' of .* has 'cheap' in data row"),
        (lambda t: changed(t, "product_id", None), {}, "'product_id' of .* has no value in data rows"),
        (lambda t: pd.concat([t, t[t["choice_id"] == 17].head(1)]), {}, r"more than one row for .* \(17, "),
        (lambda t: changed(t, "weight", -1), {"weight": "weight"}, "positive weights.*choice 17"),
        (lambda t: t, {"weight": "price"}, "'price' differs between the rows of choice"),
        (lambda t: t, {"panel": "region", "cluster": "town"}, "'town' differs between the choices of person"),
        (lambda t: t.assign(shown=t["choice"] == 0), {"available": "shown"}, "chosen but not available"),
        (lambda t: t.head(0), {}, "no rows"),
        (lambda t: t.to_numpy(), {}, "DataFrame or a path"),
    ],
)
def test_bad_tables_are_named(table, spoil, options, message):
    with pytest.raises(tp.InputError, match=message):
        tp.ChoiceData.from_long(spoil(table), **options).batch(MODEL)


def test_a_model_may_list_the_products_in_its_own_order(table):
    data, backwards = tp.ChoiceData.from_long(table), tp.MixedLogit(PRODUCTS[::-1], ["price", "promo"])
    assert torch.equal(data.batch(backwards).variables.flip(1), data.batch(MODEL).variables)
    assert torch.equal(6 - data.batch(backwards).chosen, data.batch(MODEL).chosen)


def test_wide_tables_equal_long_ones():
    table = simulate(50, outside=True)
    wide = table.assign(shown=1).pivot(index="choice_id", columns="product_id", values=["price", "promo", "shown"])
    wide["shown"] = wide["shown"].fillna(0)
    wide.columns = [f"{variable}.{product}" for variable, product in wide.columns]
    wide["bought"] = table[table["choice"] == 1].set_index("choice_id")["product_id"]
    data = tp.ChoiceData.from_wide(
        wide, "choice_id", "bought", PRODUCTS, True, pattern="{variable}.{product}", available="shown"
    )
    assert_same_batch(data, tp.ChoiceData.from_long(table, outside_option=True))


def test_an_unbalanced_panel_may_number_choices_within_each_person():
    table = simulate(40, tasks=3).query("choice_id % 7 != 0 and choice_id != 1")
    data = tp.ChoiceData.from_long(table, panel="person")
    assert_same_batch(tp.ChoiceData.from_long(table.assign(choice_id=table["choice_id"] % 3), panel="person"), data)
    assert "40 people" in repr(data) and "40 clusters" in repr(data)
    assert all(
        len(part) == len(data.batch(MODEL).people(torch.tensor([0]))) for part in [next(data.batch(MODEL).chunks(1))]
    )


def test_folds_keep_people_whole_and_lose_nobody():
    data = tp.ChoiceData.from_long(simulate(90, tasks=2), panel="person")
    folds = list(data.folds(4, seed=1))
    held = [person for _, held_out in folds for person in held_out.people]
    assert len(held) == len(set(held)) >= 90 - len(PRODUCTS)
    for kept, held_out in folds:
        assert sorted([*kept.people, *held_out.people]) == list(range(90)) and len(kept) == 2 * kept.n_people
    assert_same_batch(folds[0][1], data.subset(folds[0][1].ids))


def test_a_persons_second_choice_is_one_more_row_without_the_first():
    table = simulate(30, outside=True)
    second = second_choices(table).iloc[[4, 11]]
    batch = tp.ChoiceData.from_long(table, outside_option=True).with_second_choices(second).batch(MODEL)
    assert (~batch.first).nonzero()[:, 0].tolist() == [5, 13] and batch.n_people == 30
    assert [[*PRODUCTS, "outside"][option] for option in batch.chosen[[5, 13]]] == second.tolist()
    assert (batch.available[4] != batch.available[5]).nonzero().item() == batch.chosen[4]


def test_counted_second_choices_are_dealt_into_folds(table):
    counts = pd.DataFrame(3 * (1 - np.eye(7)), PRODUCTS, PRODUCTS)
    folds = list(tp.ChoiceData.from_long(table).with_second_choices(counts).folds(4, seed=0))
    assert np.array_equal(sum(held_out.batch(MODEL).counts.table for _, held_out in folds), counts)
    assert np.array_equal(sum(part.batch(MODEL).counts.table for part in folds[0]), counts)


def test_impossible_second_choices_are_named(table):
    data, first = (tp.ChoiceData.from_long(table), table[table["choice"] == 1].set_index("choice_id")["product_id"])
    with pytest.raises(tp.InputError, match="choice 0 repeats the first"):
        data.with_second_choices(first.head(1))
    with pytest.raises(tp.InputError, match="whole counts"):
        data.with_second_choices(pd.DataFrame((1 - np.eye(7)) / 6, PRODUCTS, PRODUCTS))
