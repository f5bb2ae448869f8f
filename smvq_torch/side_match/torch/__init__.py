"""The path for any torch device. Its wave loops launch a fixed number of kernels and never wait for the host."""
