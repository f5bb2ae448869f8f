"""The third generation's block coder on the CPU."""
