"""Files and folders arrive whole or not at all."""

import contextlib
import csv
import os
import signal
import subprocess
import sys
import threading

import pandas as pd
import pytest

import torchproxy as tp
from torchproxy.folders import files_in, new_file, new_folder, recover
from torchproxy.formats import write_csv


@contextlib.contextmanager
def room_for(size):
    resource = pytest.importorskip("resource")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)


def write(folder, text, **options):
    with new_folder(folder, True, files_in, **options) as draft:
        for name in "abc":
            (draft / name).write_text(text)


def contents(folder):
    return [(folder / name).read_text() for name in files_in(folder)]


def test_writers_at_once_take_turns_and_leave_nothing_behind(tmp_path):
    inside, overlaps, done = [], [], []

    def work(text):
        for _ in range(10):
            with new_folder(tmp_path / "out", True, files_in) as draft:
                inside.append(text)
                for name in "abc":
                    (draft / name).write_text(text)
                overlaps.append(len(inside) - 1)
                inside.remove(text)
        done.append(text)

    threads = [threading.Thread(target=work, args=(text,)) for text in "wxyz"]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(done) == 4
    assert not any(overlaps)
    assert contents(tmp_path / "out") in [[text] * 3 for text in "wxyz"]
    assert list(tmp_path.iterdir()) == [tmp_path / "out"]


def test_a_writer_that_will_not_wait_is_refused_and_harms_nobody(tmp_path):
    with new_folder(tmp_path / "out") as draft:
        (draft / "a").write_text("first")
        with pytest.raises(tp.InputError, match="Another run is writing"):
            write(tmp_path / "out", "second", patience=0)
    assert contents(tmp_path / "out") == ["first"]


@pytest.mark.skipif(sys.platform == "win32", reason="It has no SIGKILL.")
@pytest.mark.parametrize(("renames", "expected"), [(0, "old"), (1, "old"), (2, "new")])
def test_a_kill_at_any_rename_leaves_one_whole_folder(renames, expected, tmp_path):
    write(tmp_path / "out", "old")
    script = f"""
import os, pathlib, sys
from torchproxy.folders import files_in, new_folder
rename, left = pathlib.Path.rename, iter(range({renames}))
pathlib.Path.rename = lambda *paths: os.kill(os.getpid(), 9) if next(left, None) is None else rename(*paths)
with new_folder(sys.argv[1], True, files_in) as draft:
    for name in "abc":
        (draft / name).write_text("new")
"""
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "out"]).returncode == -signal.SIGKILL
    recover(tmp_path / "out")
    assert contents(tmp_path / "out") == [expected] * 3
    write(tmp_path / "out", "next")
    assert list(tmp_path.iterdir()) == [tmp_path / "out"]


def test_a_full_disk_is_named_and_the_earlier_fit_stays(fitted, tmp_path):
    fitted.save(tmp_path / "fit")
    with pytest.raises(tp.InputError, match="fit cannot be written: File too large"), room_for(1000):
        fitted.save(tmp_path / "fit", overwrite=True)
    assert tp.load(tmp_path / "fit").parameters.equals(fitted.parameters)
    assert list(tmp_path.iterdir()) == [tmp_path / "fit"]


def test_an_encoder_that_did_not_fit_on_the_disk_leaves_nothing(encoder, tmp_path):
    with pytest.raises(tp.InputError, match="cannot be written"), room_for(100_000):
        encoder.save(tmp_path / "encoder")
    assert not list(tmp_path.iterdir())


def test_a_damaged_save_can_be_replaced(fitted, tmp_path):
    fitted.save(tmp_path / "fit")
    os.truncate(tmp_path / "fit" / "fit.json", 50)
    fitted.save(tmp_path / "fit", overwrite=True)
    assert tp.load(tmp_path / "fit").parameters.equals(fitted.parameters)


@pytest.mark.parametrize(("name", "message"), [("folder", "is a folder"), ("file/below", "a file is in the way")])
def test_a_bad_destination_is_refused_before_the_work(name, message, tmp_path):
    (tmp_path / "folder").mkdir()
    (tmp_path / "file").touch()
    with pytest.raises(tp.InputError, match=message), new_file(tmp_path / name, overwrite=True):
        pytest.fail("The work began.")


def test_a_file_that_appears_during_the_work_is_not_replaced(tmp_path):
    with pytest.raises(tp.InputError, match="already exists"), new_file(tmp_path / "a") as draft:
        draft.write_text("ours")
        (tmp_path / "a").write_text("theirs")
    assert (tmp_path / "a").read_text() == "theirs"


@pytest.mark.skipif(sys.platform == "win32", reason="It has no such modes.")
def test_a_private_folder_stays_private_and_a_file_managers_file_is_no_output(tmp_path):
    (tmp_path / "out").mkdir(0o700)
    (tmp_path / "out" / ".DS_Store").touch()
    with new_folder(tmp_path / "out") as draft:
        (draft / "a").touch()
    assert (tmp_path / "out").stat().st_mode & 0o777 == 0o700


def test_a_damaged_replication_is_redone(tmp_path):
    tp.replicate(lambda seed: {"square": seed**2}, 3, jobs=1, progress=False, folder=tmp_path)
    os.truncate(tmp_path / "2.json", 5)
    again = tp.replicate(lambda seed: {"square": -1 if seed < 2 else 4}, 3, jobs=1, progress=False, folder=tmp_path)
    assert again["square"].tolist() == [0, 1, 4]


def test_a_csv_guards_formulas_in_cells_and_headers_and_leaves_numbers(tmp_path):
    numbers = ["-5%", "-1e-3", "+2", "-1,5", "-$1,200.50", "-"]
    formulas = ["=1+1", "-2+3", "@SUM(A1)", "-E3", " +cmd", "\t1"]
    write_csv(pd.DataFrame({"=é": numbers, 7: pd.Categorical(formulas)}), tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_bytes().startswith("\ufeff".encode())
    header, *rows = csv.reader((tmp_path / "a.csv").read_text("utf-8-sig").splitlines())
    assert header == ["'=é", "7"]
    assert [row[0] for row in rows] == numbers
    assert [row[1] for row in rows] == [f"'{each}" for each in formulas]
