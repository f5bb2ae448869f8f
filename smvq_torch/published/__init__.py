"""The papers' systems: their distortions, state rules, passes and model."""
