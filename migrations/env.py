"""Alembic's entry point. `mapaccord db upgrade` supplies the connection, inside its transaction."""

from alembic import context

context.configure(connection=context.config.attributes["connection"], version_table_schema="mapaccord")
with context.begin_transaction():
    context.run_migrations()
