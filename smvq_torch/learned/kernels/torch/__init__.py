"""What the three stages of `learned` share on any torch device."""
