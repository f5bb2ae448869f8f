"""Trees of files: `encode_files` and `decode_files`, `pack` and `unpack`, and the loaders behind `smvq_torch.data`.

All four commands read, code and write through `batching`, skip what `resume` finds done, and fill one `Report`.
"""
