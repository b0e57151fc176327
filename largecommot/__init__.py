"""Rate-distortion functions with true lower and upper bounds.

Build a `Problem`, then `solve` one point of R(D) or `sweep` many. Every result has a table, a file and a plot: see
`Result`. Rates are in nats.
"""

import lazy_loader

from largecommot.base.migrations import serve_former_modules
from largecommot.base.stored import _restore as _restore

# The public names are listed in __init__.pyi.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

serve_former_modules()
