"""The SQL of sheets."""
