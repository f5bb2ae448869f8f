"""The entropy coders. Each is handed a symbol's interval or a bit's probability, and knows of no model."""
