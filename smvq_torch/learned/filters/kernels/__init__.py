"""The filters' kernels, in a folder for each backend."""
