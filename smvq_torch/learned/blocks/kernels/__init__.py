"""The kernels of the third generation's block coder, in a folder for each backend."""
