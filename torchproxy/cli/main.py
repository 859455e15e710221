"""The command line. It imports nothing heavy until a command runs."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from torchproxy import __version__
from torchproxy.errors import InputError, NumericalError

EXIT_CODES = (
    "Exit codes: 0 done, 1 unexpected fault, 2 bad input, 3 numerical failure or no convergence, 130 interrupted."
)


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

    def config(sub: argparse.ArgumentParser) -> argparse.ArgumentParser:
        sub.add_argument("config", type=Path, help="a YAML file; paths in it are relative to it")
        return sub

    init = command("init", "draft a config from your files")
    init.add_argument("data", type=Path, help="a table of choices or of market shares")
    init.add_argument("--products", type=Path, metavar="FILE", help="a table of product texts or proxies")
    init.add_argument("--out", type=Path, default=Path("config.yaml"), metavar="FILE", help="default: config.yaml")
    init.add_argument("--encoding", help="the files' code page, such as cp1252, if they are not Unicode")
    init.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, if it is ambiguous")
    init.add_argument("--sheet", help="the sheet with the data, if several could be it")
    config(command("check", "check a config and its files without fitting"))
    output(config(command("run", "fit the model, correct the counterfactuals and write the results")))
    output(config(command("compare", "fit several proxy sets and ranks, and choose among them")))
    correct = command("correct", "correct new counterfactuals for a saved fit")
    correct.add_argument("saved", type=Path, help="a results folder, or a saved fit")
    example = "as in a config, such as 'diversion: {removed: [a], to: [b]}'; repeatable; default: second_choice"
    correct.add_argument("--counterfactual", action="append", metavar="YAML", help=example)
    correct.add_argument("--observed", type=Path, metavar="FILE", help="second choices, in columns first and second")
    correct.add_argument("--trust-remote-code", action="store_true", help="let the saved encoder run its own code")
    output(correct)
    return root


def main(argv: Sequence[str] | None = None) -> int:
    options = vars(parser().parse_args(argv))
    name, debug = options.pop("command"), options.pop("debug")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
            if hasattr(sys.stdout, "reconfigure"):
                sys.stdout.reconfigure(errors="backslashreplace")
            from torchproxy.cli import commands

            return int(getattr(commands, name)(**options))
    except KeyboardInterrupt:
        print("Interrupted. Earlier results are unchanged.", file=sys.stderr)
        return 130
    except Exception as error:
        if debug:
            raise
        code = 2 if isinstance(error, InputError | OSError) else 3 if isinstance(error, NumericalError) else 1
        text = f"{type(error).__name__}: {error}. Run torchproxy --debug for details." if code == 1 else error
        print(f"Error: {text}", file=sys.stderr)
        return code
