"""The filters on any torch device."""
