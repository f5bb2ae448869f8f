"""`learned`, this project's own codec, in three stages: planning, a block coder and a filter. See `stages`.

`frozen/` has the block coder of the first two generations, and `training/` has the trainers.
"""
