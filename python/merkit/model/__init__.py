"""What a model is, before any fitting: its family, response, random effects and settings."""
