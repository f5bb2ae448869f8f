"""How Triton's kernels are declared, launched and tried. Importing this package does not import Triton."""
