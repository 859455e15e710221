import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import torchproxy as tp
from tests.economies import PRODUCTS, PROXIES, build, second_choices, simulate
from torchproxy.estimation.storage import archive

SAVED = Path(__file__).parents[1] / "saved"
QUICK = {"tuning": tp.Tuning(folds=0, max_epochs=2), "trainer": {"enable_progress_bar": False}}


def variant(name):
    _, data, model, proxies = build(name, 600)
    return tp.fit(model, data, proxies)


def ranked(counted):
    table = simulate(500)
    first, second = table[table["choice"] == 1].set_index("choice_id")["product_id"], second_choices(table)
    data = tp.ChoiceData.from_long(table).with_second_choices(
        pd.crosstab(first, second) if counted else second.iloc[::3]
    )
    return tp.fit(tp.MixedLogit(PRODUCTS, ["price"], rank=1), data, PROXIES[["p"]])


def unusual_ids():
    table, names = (
        simulate(400, tasks=2),
        dict(zip(PRODUCTS, ["007", "7", "$tensor", "é", "<b>", "1.5", "no"], strict=True)),
    )
    table = table.assign(choice_id=table["choice_id"] % 2, product_id=table["product_id"].map(names))
    table["week"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(table["person"] % 2, unit="W")
    data = tp.ChoiceData.from_long(table, panel="person", cluster="town", market="week")
    return tp.fit(
        tp.MixedLogit(data.products[::-1], ["price"], rank=1, markets=data.markets), data, PROXIES[["p"]].rename(names)
    )


def markets(micro):
    drawn = tp.datasets.simulate_markets(60)
    if not micro:
        data = tp.MarketData.from_long(drawn.products, product=None)
        return tp.fit(tp.BLP(data.products, ["1", "prices", "e1"], ["e1"], effects=[]), data, gmm=tp.GMM(2))
    data = drawn.data.with_micro(drawn.micro, {"own": lambda consumers, options: consumers["income"] * options["e1"]})
    return tp.fit(drawn.model, data, drawn.attributes[["e1"]])


def some_markets():
    drawn = tp.datasets.simulate_markets(150)
    lacking = set(range(150)) - set(drawn.products.query("product_ids == 'c'")["market_ids"])
    return tp.fit(tp.BLP(drawn.data.products), drawn.data.subset(lacking))


KINDS = {
    "a subset of markets": some_markets,
    "demographics": lambda: variant("demographics, markets, weights"),
    "lognormal": lambda: variant("lognormal"),
    "logit": lambda: variant("plain logit"),
    "own second choices": lambda: ranked(False),
    "counted second choices": lambda: ranked(True),
    "unusual ids": unusual_ids,
    "markets": lambda: markets(False),
    "microdata": lambda: markets(True),
}


@pytest.mark.heavy
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_fit_comes_back_identical(kind, tmp_path):
    fit = KINDS[kind]()
    fit.save(tmp_path / "fit")
    loaded = tp.load(tmp_path / "fit")
    assert repr(loaded) == repr(fit)
    assert loaded.data.same_choices(fit.data)
    assert tp.lm1(loaded) == tp.lm1(fit)
    assert_frame_equal(*(tp.correct(each, tp.SecondChoice()).to_frame() for each in (loaded, fit)), check_exact=True)
    assert_frame_equal(loaded.covariance, fit.covariance, check_exact=True)
    assert {path.suffix for path in (tmp_path / "fit").iterdir()} == {".json", ".safetensors"}


def test_saved_files_are_as_readable_as_any_other_file(fitted, tmp_path):
    (tmp_path / "plain").touch()
    fitted.save(tmp_path / "fit")
    assert {path.stat().st_mode for path in (tmp_path / "fit").iterdir()} == {(tmp_path / "plain").stat().st_mode}


@pytest.mark.heavy
def test_a_new_process_gets_identical_results(fitted, tmp_path):
    fitted.save(tmp_path / "fit")
    script = (
        "import sys, torchproxy as tp; print(tp.correct(tp.load(sys.argv[1]), tp.SecondChoice()).to_frame().to_csv())"
    )
    printed = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "fit"], capture_output=True, text=True, check=True
    )
    assert printed.stdout.strip() == tp.correct(fitted, tp.SecondChoice()).to_frame().to_csv().strip()


@pytest.mark.heavy
def test_a_tuned_text_encoder_embeds_new_products_after_loading(shop, encoder, tmp_path):
    tuning = tp.Tuning("lora", head="mlp", folds=0, max_epochs=2)
    fit = tp.finetune(
        tp.MixedLogit(shop.data.products, ["price"], rank=2),
        shop.data,
        encoder,
        shop.texts,
        **QUICK | {"tuning": tuning},
    )
    fit.save(tmp_path / "fit")
    loaded = tp.load(tmp_path / "fit")
    assert_frame_equal(*(tp.embed(each, {"new": "A smoky decaf."}) for each in (loaded, fit)), check_exact=True)
    assert_frame_equal(loaded.tuning.history, fit.tuning.history)
    loaded.save(tmp_path / "again")
    assert_frame_equal(tp.load(tmp_path / "again").tuning.embeddings, fit.tuning.embeddings, check_exact=True)


def test_the_weights_of_a_users_module_survive_without_its_class(shop, tmp_path):
    features = pd.DataFrame(np.random.default_rng(0).normal(size=(8, 5)), shop.texts.index)
    settings = QUICK | {"tuning": tp.Tuning("full", folds=0, max_epochs=2)}
    fit = tp.finetune(
        tp.MixedLogit(shop.data.products, ["price"], rank=2), shop.data, torch.nn.Linear(5, 4), features, **settings
    )
    fit.save(tmp_path / "first")
    with pytest.raises(tp.InputError, match="encoder="):
        tp.embed(tp.load(tmp_path / "first"), features)
    tp.load(tmp_path / "first").save(tmp_path / "second")
    assert_allclose(
        tp.embed(tp.load(tmp_path / "second", encoder=torch.nn.Linear(5, 4)), features), fit.proxies, atol=1e-6
    )


@pytest.mark.heavy
@pytest.mark.parametrize("folder", sorted(SAVED.glob("format-*/*/fit")), ids=lambda path: "/".join(path.parts[-3:-1]))
def test_what_earlier_releases_saved_still_opens(folder):
    fit, expected = tp.load(folder), pd.read_csv(folder.parent / "second_choice.csv")
    found = tp.correct(fit, tp.SecondChoice(), method="exact", recentre=False).to_frame()
    assert_allclose(found[expected.columns], expected, atol=1e-4)
    assert fit.tuning is None or len(fit.tuning.history)


def test_every_format_has_a_kept_example():
    assert {path.name for path in SAVED.glob("format-*")} == {f"format-{n}" for n in range(1, archive.FORMAT + 1)}


@pytest.mark.parametrize("name", ["fit.json", "tensors.safetensors"])
def test_a_truncated_save_is_named(name, tmp_path):
    folder = shutil.copytree(SAVED / "format-1" / "markets" / "fit", tmp_path / "fit")
    (folder / name).write_bytes((folder / name).read_bytes()[:-40])
    with pytest.raises(tp.InputError, match=f"damaged: {name} is truncated"):
        tp.load(folder)


def test_a_newer_or_absent_save_is_named(tmp_path):
    with pytest.raises(tp.InputError, match="not a saved fit"):
        tp.load(tmp_path)
    (tmp_path / "fit.json").write_text(json.dumps({"format": archive.FORMAT + 1, "torchproxy": "9.0"}))
    with pytest.raises(tp.InputError, match=r"torchproxy 9\.0.*Upgrade"):
        tp.load(tmp_path)


def test_an_earlier_save_is_replaced_only_on_request_and_only_by_a_whole_one(fitted, tmp_path, monkeypatch):
    other = variant("plain logit")
    fitted.save(tmp_path / "fit")
    with pytest.raises(tp.InputError, match="overwrite=True"):
        other.save(tmp_path / "fit")
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(archive, "_text_checksum", lambda _: 1 / 0)
        other.save(tmp_path / "fit", overwrite=True)
    assert repr(tp.load(tmp_path / "fit")) == repr(fitted)
    other.save(tmp_path / "fit", overwrite=True)
    assert repr(tp.load(tmp_path / "fit")) == repr(other) and len(list(tmp_path.iterdir())) == 1
    (tmp_path / "fit" / "encoder").mkdir()
    (tmp_path / "fit" / "encoder" / "notes.txt").write_text("mine")
    with pytest.raises(tp.InputError, match=r"other files \('encoder/notes\.txt'\)"):
        fitted.save(tmp_path / "fit", overwrite=True)
