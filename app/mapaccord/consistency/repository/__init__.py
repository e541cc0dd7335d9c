"""All the SQL of checks and lineage, one topic a module."""
