"""Plain block-by-block codecs, written from the papers and from docs/format.md. They share no code with the package."""
