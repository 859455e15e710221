"""Demand estimation from product text, with bias-corrected counterfactuals.

The public names are listed in ``__init__.pyi``. Each loads on first use, so importing the package loads
neither torch, Lightning nor transformers.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
