"""Configuration: its schema and the reading of TOML files."""
