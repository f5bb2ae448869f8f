"""The container and the entropy codes. Nothing here knows of methods."""
