"""The block coder of `learned-1` and `learned-2`. It is frozen: its streams' bytes must never change."""
