"""The survey of a picture on any torch device."""
