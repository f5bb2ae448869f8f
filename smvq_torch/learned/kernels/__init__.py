"""Steps that the kernels of all three stages use, in a folder for each backend."""
