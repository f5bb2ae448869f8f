"""`learned` on any torch device, a file for each stage."""
