"""The backends of `learned`: a protocol, and a module for each."""
