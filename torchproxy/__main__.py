"""``python -m torchproxy``."""

import sys

from torchproxy.cli.main import main

sys.exit(main())
