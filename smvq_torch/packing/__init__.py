"""`pack` and `unpack`: every file of a data set arrives, under a name that leads back to its own.

folder.py, archive.py ── entries ──> packer.py, unpacker.py ── results ──> folder.py, archive.py
"""
