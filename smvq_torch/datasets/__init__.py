"""Trees of files: `encode_files` and `decode_files`, `pack` and `unpack`, and the loaders behind `smvq_torch.data`.

All four commands read, code and write through `batching`, and fill one `Report`. For all, an output is done if it has
the contents that the run would write.
"""
