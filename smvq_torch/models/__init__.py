"""The safetensors store and the bundled models."""
