"""The container and its fields. Nothing here knows of methods."""
