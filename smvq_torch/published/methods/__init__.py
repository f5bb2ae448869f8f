"""A file for each published system."""
