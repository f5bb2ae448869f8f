"""A file for each system. `registry` lists them without importing torch."""
