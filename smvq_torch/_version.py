"""The package's version, which the build reads too."""

__version__ = "1.3.0"
