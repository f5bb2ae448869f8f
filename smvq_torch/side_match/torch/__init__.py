"""The engine on any torch device. A wave launches a fixed number of kernels, whatever the size of the batch.

The host waits within the loop only where a decoder's entropy code depends on the state, as in `ie-smvq`.
"""
