"""`learned`, this project's own codec, in three stages: planning, a block coder and a filter. See `stages`."""
