"""Encoding and decoding files and whole trees."""
