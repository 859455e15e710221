"""The command line. It imports nothing heavy until a command runs."""

import argparse
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

from torchproxy import __version__
from torchproxy.cli.wording import tell
from torchproxy.errors import InputError, NumericalError, TorchproxyWarning

EXIT_CODES = (
    "Exit codes: 0 done, 1 unexpected fault, 2 bad input, 3 numerical failure or no convergence, 130 interrupted."
)

_INTERRUPTED = 130


def parser() -> argparse.ArgumentParser:
    root = argparse.ArgumentParser(
        prog="torchproxy",
        description="Estimate demand from product text, and correct its counterfactuals.",
        epilog=EXIT_CODES,
    )
    root.add_argument("--version", action="version", version=__version__)
    root.add_argument("--debug", action="store_true", help="show tracebacks")
    commands = root.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary.capitalize() + ".", epilog=EXIT_CODES)

    def output(sub: argparse.ArgumentParser) -> None:
        sub.add_argument("--out", type=Path, required=True, metavar="DIR", help="a new folder for the results")
        sub.add_argument("--overwrite", action="store_true", help="replace earlier results in that folder")

    def keep_ids(sub: argparse.ArgumentParser) -> None:
        sub.add_argument("--keep-ids", action="store_true", help="copy any people's ids that the saved fit holds")

    def config(sub: argparse.ArgumentParser) -> argparse.ArgumentParser:
        sub.add_argument("config", type=Path, help="a YAML file; paths in it are relative to it")
        return sub

    def file_options(sub: argparse.ArgumentParser, table: str) -> None:
        sub.add_argument("--encoding", help="a code page such as cp1252, for files that are not Unicode")
        sub.add_argument("--separator", metavar="MARK", help="the character between cells")
        sub.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, if it is ambiguous")
        sub.add_argument("--sheet", help=f"the sheet with {table}, if several could be it")

    def saved(sub: argparse.ArgumentParser) -> argparse.ArgumentParser:
        sub.add_argument("saved", type=Path, help="a results folder, or a saved fit")
        sub.add_argument("--trust-remote-code", action="store_true", help="let the saved encoder run its own code")
        return sub

    init = command("init", "draft a config from your files")
    init.add_argument("data", type=Path, help="a sales export, a table of choices or market shares, or a workbook")
    init.add_argument("--offers", type=Path, metavar="FILE", help="for purchases, a table of what was on offer")
    init.add_argument("--products", type=Path, metavar="FILE", help="a table of product texts, images or proxies")
    init.add_argument("--out", type=Path, default=Path("config.yaml"), metavar="FILE", help="default: config.yaml")
    file_options(init, "the data")
    config(command("check", "check a config and its files without fitting"))
    output(config(command("run", "fit the model, correct the counterfactuals and write the results")))
    output(config(command("compare", "fit several proxy sets and ranks, and choose among them")))
    ask = saved(command("ask", "say what it does to units, revenue and profit to delist, reprice or launch"))
    several: dict[str, Any] = {"action": "append", "nargs": "+", "default": []}
    ask.add_argument("--delist", **several, metavar="PRODUCT", help="ids or names, to go together; repeatable")
    ask.add_argument("--reprice", **several, metavar="PRODUCT=PRICE", help="such as A=1.99 or B=+10%%; repeatable")
    ask.add_argument("--launch", metavar="TEXT", help="a new product, described as the others are")
    ask.add_argument("--price", type=float, help="the new product's price")
    ask.add_argument("--cost", type=float, help="its cost")
    ask.add_argument("--name", help="its name")
    ask.add_argument("--share", type=float, help="its share of purchases; by default its text predicts that")
    keep_ids(ask)
    output(ask)
    correct = saved(command("correct", "correct new counterfactuals for a saved fit"))
    example = "as in a config, such as 'diversion: {removed: [a], to: [b]}'; repeatable; default: second_choice"
    correct.add_argument("--counterfactual", action="append", metavar="ENTRY", help=example)
    correct.add_argument("--observed", type=Path, metavar="FILE", help="a table of second choices")
    for column in ("first", "second"):
        correct.add_argument(f"--{column}", default=column, metavar="COLUMN", help=f"its {column} choices")
    correct.add_argument("--count", metavar="COLUMN", help="its counts, if a row stands for several people")
    file_options(correct, "the second choices")
    correct.add_argument("--no-recentre", dest="recentre", action="store_false", help="take the paper's single step")
    keep_ids(correct)
    output(correct)
    predict = saved(command("predict", "apply a saved fit to a new table"))
    predict.add_argument("table", type=Path, help="a row for each product on offer")
    predict.add_argument("--out", type=Path, required=True, metavar="FILE", help="a CSV: the table, with predictions")
    predict.add_argument("--overwrite", action="store_true", help="replace that file")
    renamed = "if it is not named as in the fit's data"
    predict.add_argument("--id", action="append", metavar="COLUMN", help=f"the choice's id, {renamed}; repeatable")
    predict.add_argument("--product", metavar="COLUMN", help=f"the product's id, {renamed}")
    predict.add_argument("--market", action="append", metavar="COLUMN", help=f"the market's id, {renamed}; repeatable")
    predict.add_argument("--agents", type=Path, metavar="FILE", help="for market shares, the agents of new markets")
    file_options(predict, "the table")
    return root


@contextmanager
def _terminating_cleanly() -> Iterator[None]:
    """A scheduler's SIGTERM interrupts as Ctrl-C does, so that drafts are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def main(argv: Sequence[str] | None = None) -> int:
    options = vars(parser().parse_args(argv))
    name = options.pop("command")
    debug = options.pop("debug")
    say = partial(tell, flags=name in ("init", "correct", "predict"))
    try:
        with warnings.catch_warnings(), _terminating_cleanly():
            warnings.simplefilter("always", TorchproxyWarning)
            said = cache(lambda text: say("Warning", text))  # A table may be read more than once.
            warnings.showwarning = lambda message, *_, **__: said(str(message))
            if hasattr(sys.stdout, "reconfigure"):
                sys.stdout.reconfigure(errors="backslashreplace")
            from torchproxy.cli import commands

            return int(getattr(commands, name)(**options))
    except KeyboardInterrupt:
        print("Interrupted. Earlier results are unchanged.", file=sys.stderr)
        return _INTERRUPTED
    except Exception as error:
        if debug:
            raise
        code = 2 if isinstance(error, InputError | OSError) else 3 if isinstance(error, NumericalError) else 1
        text = f"{type(error).__name__}: {error}. Run torchproxy --debug for details." if code == 1 else error
        say("Error", str(text))
        return code
