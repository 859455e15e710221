"""An analyst's files as they come: code pages, other formats, workbooks, labels, dates, ticks and catalogue texts."""

import datetime
import gzip
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars
import pyarrow
import pyreadstat
import pytest
import xlwt
from numpy.testing import assert_allclose

import torchproxy as tp
from tests.data.test_reader import CLEAN, PRICES, prices, written
from torchproxy.data.products.tables import align_texts
from torchproxy.limits import LIMITS

ROWS = [["choice_id", "product_id", "choice", "price"], [1, "007", 1, 4.99], [1, "café", 0, 1250.5]]
ROWS += [[2, "007", 0, -3], [2, "café", 1, 0.25]]
FRAME = pd.DataFrame(ROWS[1:], columns=ROWS[0])


def ids_in(tmp_path, names, encoding):
    path = written(tmp_path, "\r\n".join(["id;x", *(f"{name};1" for name in names)]).encode(encoding))
    return tp.read_products(path, "id").index.tolist()


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["Café crème"]),
        ("cp1252", ["Café crème", "Müsli", "Jalapeño", "Smørrebrød", "Ben\u2019s® £2 \u2013 5 µg"]),
        ("cp1250", ["Masło", "Żurek śląski", "Pierogi z mięsem"]),
        ("cp1250", ["Řízek", "Těstoviny", "Mléčná čokoláda", "Růžová"]),
        ("cp1254", ["Yoğurt", "Şeftali suyu", "F\u0131nd\u0131k"]),
        ("mac_roman", ["Café crème", "Müsli"]),
        ("cp1251", ["Молоко пастеризованное", "Хлеб ржаной нарезанный", "Сметана домашняя", "Шоколад горький"]),
        (
            "cp932",
            [
                "おいしい牛乳です",
                "抹茶のアイスクリーム",
                "北海道のバターはとてもなめらかでおいしいです",
                "しっとりとしたやわらかいパンです",
            ],
        ),
    ],
)
def test_a_code_page_is_read_with_a_warning_that_names_it(tmp_path, encoding, names):
    with pytest.warns(tp.TorchproxyWarning, match=f"read as {encoding}"):
        assert ids_in(tmp_path, names, encoding) == names


def test_code_pages_that_read_equally_well_are_refused_until_one_is_named(tmp_path):
    with pytest.raises(tp.InputError, match="'Mléčná' in cp1250 or 'Mléèná' in cp1252"):
        ids_in(tmp_path, ["Mléčná"], "cp1250")
    assert tp.read_products(tp.File(tmp_path / "choices.csv", encoding="cp1250"), "id").index.tolist() == ["Mléčná"]


def test_a_few_words_of_two_scripts_and_a_stray_zero_are_refused(tmp_path):
    with pytest.raises(tp.InputError, match="in gbk or "):
        ids_in(tmp_path, ["Café crème", "Müsli", "邓短宫励"], "gbk")
    with pytest.raises(tp.InputError, match="line 4 has a zero byte"):
        prices(written(tmp_path, CLEAN.replace("-3", "-3\0")))


def test_other_tables_and_formats(tmp_path):
    FRAME.to_feather(tmp_path / "a.feather")
    pyreadstat.write_sav(FRAME, str(tmp_path / "a.sav"))
    FRAME.to_excel(tmp_path / "a.xlsx", index=False)
    for name in ("a.csv", "a.xls"):  # A workbook under another suffix.
        written(tmp_path, (tmp_path / "a.xlsx").read_bytes(), name)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for name, content in {"export/data.csv": CLEAN, "__MACOSX/._data.csv": "x", "README.txt": "x"}.items():
            archive.writestr(name, content)
    categorical = polars.from_pandas(FRAME).cast({"product_id": polars.Categorical})
    for source in (*tmp_path.iterdir(), polars.from_pandas(FRAME), categorical, pyarrow.table(FRAME)):
        assert prices(source) == PRICES


def test_a_zip_of_several_needs_a_name_and_what_unpacks_too_large_is_refused(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("old.csv", CLEAN + "\n" * 5000)
        archive.writestr("new.csv", CLEAN)
    with pytest.raises(tp.InputError, match=r"2 tables \('old\.csv', 'new\.csv'\)"):
        prices(tmp_path / "a.zip")
    monkeypatch.setitem(LIMITS, "bytes in a file", 1000)
    assert prices(tp.File(tmp_path / "a.zip", sheet="new.csv")) == PRICES
    packed = written(tmp_path, gzip.compress((CLEAN + "\n" * 5000).encode()), "a.csv.gz")
    for source in (tp.File(tmp_path / "a.zip", sheet="old.csv"), packed):
        with pytest.raises(tp.InputError, match="too large when unpacked"):
            prices(source)


def test_any_other_format_is_named_as_that(tmp_path):
    FRAME.to_pickle(tmp_path / "a.pkl")
    FRAME.to_json(tmp_path / "a.json", orient="records")
    FRAME.to_html(tmp_path / "a.xls")
    written(tmp_path, gzip.compress(CLEAN.encode()), "a.rds")
    written(tmp_path, b"%PDF-1.4\n%\xe2\xe3\xcf\xd3\n", "a.pdf")
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
    for path in tmp_path.iterdir():
        with pytest.raises(tp.InputError, match=f"{path.name} is not in a format that is read"):
            prices(path)


def workbook(tmp_path, change):
    book = openpyxl.Workbook()
    for row in ROWS:
        book.active.append(row)
    change(book, book.active)
    book.save(tmp_path / "a.xlsx")
    return tmp_path / "a.xlsx"


def test_merged_ids_a_hidden_sheet_and_a_sheet_of_products(tmp_path):
    def change(book, sheet):
        book.copy_worksheet(sheet).sheet_state = "hidden"
        sheet.merge_cells("A2:A3")
        sheet.merge_cells("A4:A5")
        about = book.create_sheet("About")
        for row in (["product_id", "size"], ["007", 3], ["café", 5]):
            about.append(row)

    path = workbook(tmp_path, change)
    assert prices(path) == PRICES and tp.read_products(path, "product_id")["size"].tolist() == [3, 5]
    old = xlwt.Workbook()
    old.add_sheet("Old").write(0, 0, "choice_id")
    old.get_sheet(0).visibility, sheet = 1, old.add_sheet("New")
    for (row, column), value in np.ndenumerate(np.array(ROWS, dtype=object)):
        if column or not row:
            sheet.write(row, column, value)
        elif row % 2:
            sheet.write_merge(row, row + 1, 0, 0, value)
    old.save(tmp_path / "a.xls")
    assert prices(tmp_path / "a.xls") == PRICES


def test_a_formula_without_a_value_is_named_if_its_column_is_used(tmp_path):
    def unused(_, sheet):
        sheet["E1"], sheet["E2"] = "double", "=2*D2"

    assert prices(workbook(tmp_path, unused)) == PRICES
    with pytest.raises(tp.InputError, match=r"Cell D3 of sheet 'Sheet' in a\.xlsx has a formula with no stored value"):
        prices(workbook(tmp_path, lambda _, sheet: sheet.cell(3, 4, "=2*D2")))


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_value_labels_name_ids_and_categories_and_numbers_keep_their_codes(tmp_path, write):
    table = pd.DataFrame({"choice_id": [1] * 4 + [2] * 4, "product_id": [1, 2, 3, 4] * 2, "choice": [1, 0, 0, 0] * 2})
    table = table.assign(price=range(8), promo=[1, 2] * 4, pack=[1, 2, 3, 3, 3, 2, 1, 1])
    labels = {"product_id": {1: "tea", 2: "other", 3: "other"}, "choice": {0: "Not chosen", 1: "Chosen"}}
    labels |= {"price": {0: "free"}, "promo": {1: "Yes", 2: "No"}, "pack": {1: "can", 2: "jar", 3: "bag"}}
    path = tmp_path / f"a.{write.__name__[-3:]}"
    write(table, str(path), variable_value_labels=labels)
    data = tp.ChoiceData.from_long(path)
    assert data.products == ("4", "other (2)", "other (3)", "tea") and data.times_chosen()["tea"] == 2
    model = tp.MixedLogit(data.products, ["price", "promo", "C(pack)"]).for_data(data)
    assert model.specification.variables[2:] == ("pack['can']", "pack['jar']")
    assert data.batch(model).variables[0, :, :2].T.tolist() == [[3, 1, 2, 0], [0, 0, 1, 1]]
    with pytest.raises(tp.InputError, match=r"may be mere codes.*C\(pack\).*I\(pack\)"):
        tp.MixedLogit(data.products, ["pack"]).for_data(data)
    assert tp.MixedLogit(data.products, ["I(pack)"]).for_data(data).columns == ("I(pack)", "pack")


@pytest.mark.parametrize(
    "marks",
    [
        ["x", "", "", "X"],
        [1, None, None, 1],
        ["\u2713", " ", "", "\u2713"],
        ["007", "007", "café", "café"],
        ["007", "", "", "café"],
    ],
)
def test_ticks_and_a_column_that_names_the_chosen_product(tmp_path, marks):
    FRAME.assign(choice=marks).to_csv(tmp_path / "a.csv", index=False)
    assert prices(FRAME.assign(choice=marks)) == prices(tmp_path / "a.csv") == PRICES


def test_named_choices_with_numbers_for_ids_an_outside_option_and_slips():
    def chosen(ids, named, **options):
        data = tp.ChoiceData.from_long(FRAME.assign(product_id=ids * 2, choice=np.repeat(named, 2)), **options)
        return data.batch(tp.MixedLogit(data.products)).chosen.tolist()

    assert chosen([0, 1], [1, 0]) == [1, 0] and chosen([1, 2], [1, 2]) == [0, 1]
    assert (
        chosen(["a", "b"], ["b", ""], outside_option=True)
        == chosen(["a", "b"], ["b", "outside"], outside_option=True)
        == [1, 2]
    )
    table = pd.DataFrame({"choice_id": np.arange(6) // 2, "product_id": list("ababac"), "choice": list("aabbbb")})
    with pytest.raises(tp.InputError, match="names 'b' in data row 5, and that choice has no row"):
        tp.ChoiceData.from_long(table)
    with pytest.raises(tp.InputError, match="'choice' is missing"):  # Beside zeros, a blank is no answer.
        tp.ChoiceData.from_long(FRAME.assign(choice=[1, 0, None, 1]))


DAYS = pd.to_datetime(["2024-01-08", "2024-01-15"])
SPELLINGS = [DAYS, DAYS.date, DAYS.astype(str)]
SPELLINGS += [DAYS.strftime(form) for form in ("%Y-%m-%d %H:%M:%S", "%m/%d/%Y", "%d.%m.%y", "%d-%b-%y", "%B %d, %Y")]


@pytest.mark.parametrize("weeks", SPELLINGS, ids=lambda weeks: repr(weeks[0]))
def test_a_market_is_the_same_however_its_date_is_typed(weeks, table, tmp_path):
    def dated(days):
        return table.assign(week=np.asarray(days)[table["choice_id"] % 2], store=7)

    data = tp.ChoiceData.from_long(dated(DAYS), market=["store", "week"])
    tp.fit(tp.MixedLogit(data.products, ["price"], markets=data.markets), data).save(tmp_path / "fit")
    fit = tp.load(tmp_path / "fit")
    assert_allclose(fit.predict(dated(weeks)), fit.predict(dated(DAYS)))
    own, expected = (tp.naive(fit, tp.Shares(market=key)).to_frame() for key in (("7", weeks[1]), (7, DAYS[1])))
    pd.testing.assert_frame_equal(own, expected)


def test_one_day_in_two_spellings_is_one_id_and_an_unclear_order_is_not_guessed():
    mixed = [datetime.datetime(2024, 1, 8), "8 Jan 2024", "2024-01-15", "2024-01-15"]
    assert tp.ChoiceData.from_long(FRAME.assign(week=mixed), market="week").markets == ("2024-01-08", "2024-01-15")
    offers = FRAME.assign(week=["2024-01-02"] * 2 + ["2024-02-01"] * 2)
    with pytest.raises(tp.InputError, match="whether the day or the month comes first in '01/02/2024'"):
        tp.ChoiceData.from_purchases(pd.DataFrame({"product_id": ["007"], "week": ["01/02/2024"]}), offers, on="week")


def test_markup_is_removed_and_the_user_is_told():
    given = {
        "a": '<div class="x"><p>Dark &amp; <b>sm</b>oky</p><style>p {}</style><ul><li>1 kg</li></ul>&nbsp;</div>',
        "b": "&lt;p&gt;Mild&lt;/p&gt;",
        "c": "Under <5 kcal, a<b and b>c, M&M; R&D",
    }
    with pytest.warns(tp.TorchproxyWarning, match="HTML was removed from the texts of product 'a', 'b'\\."):
        assert align_texts(given) == {"a": ["Dark & smoky 1 kg"], "b": ["Mild"], "c": [given["c"]]}


@pytest.mark.parametrize("placeholder", ["#REF!", "0", 0, "-", "TBD", "<p> </p>"])
def test_a_placeholder_counts_as_missing(placeholder):
    with pytest.raises(tp.InputError, match=r"missing for product 'b'\. A placeholder counts as missing"):
        align_texts({"a": "tea", "b": placeholder})
    with pytest.warns(tp.TorchproxyWarning) as caught:
        assert align_texts({"a": ["tea", placeholder]}) == {"a": ["tea"]}
    assert "A placeholder counts as missing" in str(caught[0].message)


def test_ids_that_differ_only_in_case_are_refused_until_confirmed():
    with pytest.raises(tp.InputError, match="'Cola', 'cola', which differ only in letter case"):
        tp.ChoiceData.from_long(FRAME.assign(product_id=["Cola", "tea", "cola", "tea"]))
    twins = tp.ChoiceData.from_long(FRAME.assign(product_id=["Cola", "tea", "cola", "tea"]), as_given=["product_id"])
    assert twins.products == ("Cola", "cola", "tea")
    data = tp.ChoiceData.from_long(FRAME.assign(shelf=["Top", "top", "low", "low"]))
    with pytest.raises(tp.InputError, match="Column 'shelf' has 'Top', 'top'"):
        tp.MixedLogit(data.products, ["shelf"]).for_data(data)


def test_shares_of_the_category_are_refused():
    table = pd.DataFrame(
        {"market_ids": [1, 1, 2, 2], "product_ids": list("abab"), "shares": [0.6, 0.3999, 0.5, 0.4997]}
    )
    with pytest.raises(tp.InputError, match=r"0\.02% of the median market.*category's sales"):
        tp.MarketData.from_long(table)


@pytest.mark.parametrize(
    ("column", "role"), [("Respondent ID", "panel"), ("survey_weight", "weight"), ("Cluster", "cluster")]
)
def test_a_column_with_a_role_that_is_not_used_is_refused(table, column, role):
    table[column] = table["choice_id"] // 4 + 1
    with pytest.raises(tp.InputError, match=f"Column '{column}' .*{role}"):
        tp.ChoiceData.from_long(table)
    assert len(tp.ChoiceData.from_long(table, **{role: column})) == 2000
    assert tp.ChoiceData.from_long(table, as_given=[column]).n_people == 2000


def test_a_column_of_nests_gets_a_warning_from_a_fit_that_has_none(table):
    data = tp.ChoiceData.from_long(table.assign(nest=table["product_id"] == table["product_id"].iloc[0]))
    with pytest.warns(tp.TorchproxyWarning, match="Column 'nest' .*has none"):
        tp.fit(tp.MixedLogit(data.products, ["price"]), data)
