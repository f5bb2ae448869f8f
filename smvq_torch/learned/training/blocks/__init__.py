"""Training the third generation's block coder, by Lloyd's algorithm in the closed loop."""
