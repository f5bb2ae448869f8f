"""The package's version, which the build reads too, and the moment at which this process loaded it."""

import time

__version__ = "1.4.0"
LOADED_AT = time.time()
