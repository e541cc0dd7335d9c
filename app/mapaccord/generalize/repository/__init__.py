"""All the SQL of generalisation."""
