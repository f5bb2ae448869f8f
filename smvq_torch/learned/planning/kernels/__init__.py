"""The kernels that survey a picture, in a folder for each backend."""
