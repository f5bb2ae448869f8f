"""The method `lossless`."""
