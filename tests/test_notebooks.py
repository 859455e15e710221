"""The notebooks reach their conclusions at a small size, and are stored with their outputs."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

pytestmark = pytest.mark.heavy

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
REAL_FILES = {"tastes": "tastes/food-world-cup-data.csv", "retail": "retail/onlineretail.rda"}

CONCLUSIONS = {
    "automobiles": """
assert fit.converged and 0.25 < markups.mean() < 0.4
assert fit.overidentification.p_value < 0.001
assert (rise.to_frame()[["naive", "corrected", "se"]] > 0).all(axis=None)
""",
    "books": """
assert fit.converged and fit.to_frame().loc["position", "z"] < -5
assert result.to_frame().groupby("from_product")["corrected"].sum().sub(1).abs().max() < 1e-8
assert (table["status"] == "converged").all() and table["selected"].sum() == 1
""",
    "cereal_merger": """
rises = merger.to_frame().set_index("product")
assert (rises["naive"] - theirs).abs().max() < 1e-6
assert rises.loc[merging, "naive"].min() > 0 and rises.loc[merging, "corrected"].mean() > 0
""",
    "finetuning": """
assert (errors["fine-tuned"] < 0.7 * errors["frozen"])[["naive", "single step"]].all()
assert errors["frozen"]["corrected"] < 0.7 * errors["frozen"]["single step"]
assert tp.lm1(tuned).statistic < tp.lm1(frozen).statistic / 2
""",
    "retail": """
assert fit.tuning.gain_over_logit > 0 and len(closest) == 15
assert entry["from_product"].map(names).str.contains("lunch bag").sum() >= 3
""",
    "tastes": """
assert scores.loc["gain", "tuned"] > 5 * scores.loc["se", "tuned"]
assert moved["tuned"]["Vietnam"] > moved["plain logit"]["Vietnam"]
assert moved["tuned"]["Germany"] < moved["plain logit"]["Germany"]
""",
}
"""A last cell for each notebook, which checks what its text claims."""


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def has_a_picture(notebook):
    return any("image/png" in output.get("data", {}) for output in outputs(notebook))


@each_notebook
def test_it_reaches_its_conclusions_at_a_small_size(path, tmp_path, request):
    if path.stem == "books":
        request.getfixturevalue("books")
    if path.stem in REAL_FILES:
        request.getfixturevalue("real_file")(REAL_FILES[path.stem])
    notebook = nbformat.read(path, 4)
    first = next(cell for cell in notebook.cells if cell.cell_type == "code")
    first.source, changes = re.subn("^SMALL = False", "SMALL = True", first.source, flags=re.MULTILINE)
    notebook.cells.append(nbformat.v4.new_code_cell(CONCLUSIONS[path.stem]))
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert changes == 1 and has_a_picture(notebook)


@each_notebook
def test_it_is_stored_as_run_from_top_to_bottom(path):
    notebook = nbformat.read(path, 4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1)) and has_a_picture(notebook)
    assert not [output for output in outputs(notebook) if output.get("name") == "stderr" or "ename" in output]
