"""Training the first two generations of `learned`, by gradient steps and Lloyd steps in turn."""
