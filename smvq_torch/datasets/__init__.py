"""Trees of files: `encode_files` and `decode_files`, `pack` and `unpack`.

All four commands give a `Converter` and a `Writer` to the one `Runner`, and fill one `Report`. An output is done if it
holds what the run would write. A record of digests shows that without coding the file again.
"""
