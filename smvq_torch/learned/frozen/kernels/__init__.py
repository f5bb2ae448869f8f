"""The kernels of the first two generations' block coder: a protocol, and a folder for each backend."""
