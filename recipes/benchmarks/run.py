"""Time and memory beside xlogit, jaxlogit and PyBLP, the kernel's speed, and growth with size.

pip install ".[benchmark]"
python recipes/benchmarks/run.py [books electricity markets supply kernel scale catalogues logs correction scanner_size]
"""

import importlib
import sys

from measure import hardware

SECTIONS = (
    "books",
    "electricity",
    "markets",
    "supply",
    "kernel",
    "scale",
    "catalogues",
    "logs",
    "correction",
    "scanner_size",
)

if __name__ == "__main__":
    print(hardware())
    for section in sys.argv[1:] or SECTIONS:
        if section in ("books", "electricity"):
            importlib.import_module("choices").report(section)
        else:
            importlib.import_module(section).report()
