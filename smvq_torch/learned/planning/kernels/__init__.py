"""The kernels that pre-analysis a picture, in a folder for each backend."""
