"""The first two generations' block coder on any torch device."""
