"""The file format: its schema and its migrations."""
