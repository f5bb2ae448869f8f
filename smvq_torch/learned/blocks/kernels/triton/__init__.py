"""The block coder in Triton. A launch is one wave, and a program codes one superblock of it, a block after another.

A row of superblocks is two waves behind the row above, and follows its references. These are the superblocks' waves:

    luma   3 4 5 6      plane 1   4 5 6 7      plane 2   5 6 7 8
           5 6 7 8                6 7 8 9                7 8 9 10

A program's threads share each step of a block. They hand results on through the program's `scratch`, across barriers.
`search_wave` and `read_wave` are large, so they load and store through `learned/kernels/triton/memory.py`.
"""
