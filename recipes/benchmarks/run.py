"""Time and memory beside xlogit, jaxlogit and PyBLP, the kernel's speed, and growth with size.

pip install ".[benchmark]"
python recipes/benchmarks/run.py [choices markets kernel scale]
"""

import importlib
import sys

from measure import hardware

if __name__ == "__main__":
    print(hardware())
    for section in sys.argv[1:] or ("choices", "markets", "kernel", "scale"):
        importlib.import_module(section).report()
