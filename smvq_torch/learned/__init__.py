"""`learned`, this project's own codec: its model, block code and rate control."""
