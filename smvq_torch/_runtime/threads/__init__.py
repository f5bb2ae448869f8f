"""The pool of threads on which the CPU's kernels run."""
