"""Where work runs: choosing a device and a backend, cutting batches, and sharing work between processes."""
