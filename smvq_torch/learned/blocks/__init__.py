"""The third generation's block coder. Each mode of its codebook carries its own predictor and its own basis."""
