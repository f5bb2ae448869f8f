"""The block coder in plain torch operations, on any device. Each step takes many blocks of one size at once."""
