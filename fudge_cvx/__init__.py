"""Find where two populations' networks differ when each node is a curve.

The public API is the names on this module, listed in ``__init__.pyi``. They load on first use.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
