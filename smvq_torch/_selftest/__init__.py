"""What `smvq selftest` checks."""
