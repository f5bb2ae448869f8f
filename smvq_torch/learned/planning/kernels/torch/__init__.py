"""The pre-analysis of a picture on any torch device."""
