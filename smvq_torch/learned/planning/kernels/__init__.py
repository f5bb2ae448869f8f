"""The kernels of the pre-analysis, in a folder for each backend."""
