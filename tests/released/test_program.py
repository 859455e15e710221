import json
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import torchproxy as tp
from tests.released import corrected_program, program, tuning_program

pytestmark = pytest.mark.heavy

PARTS = program.PARTS | tuning_program.PARTS | corrected_program.PARTS
RECENTRED = {"purchases"}
"""Parts with poor proxies. They give the released answers after the changelog's upgrade step."""

ANSWERS = {
    part: answers
    for file in ("answers.json", "tuning_answers.json", "corrected_answers.json")
    for part, answers in json.loads(Path(__file__).with_name(file).read_text()).items()
}


@pytest.mark.parametrize("part", PARTS)
def test_a_released_program_keeps_its_answers_to_a_tenth_of_a_standard_error(part, monkeypatch):
    if part in RECENTRED:
        monkeypatch.setattr(tp, "correct", partial(tp.correct, recentre=False))
    found = PARTS[part]()
    assert found.keys() == ANSWERS[part].keys()
    for name, released in ANSWERS[part].items():
        values, errors = np.array(found[name]).T
        expected, expected_errors = np.array(released).T
        assert (np.abs(values - expected) <= 0.1 * expected_errors).all(), name
        assert_allclose(errors, expected_errors, rtol=0.02, err_msg=name)
