"""The third generation's block coder on the CPU.

A vector holds 16 words (int16) or 8 ints (int32), so most loops go in runs of 16 or 8. A comparison that is used as a
number, as in `x * (y > 0)`, is there to spare a branch.
"""
