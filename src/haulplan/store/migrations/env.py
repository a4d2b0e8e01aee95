"""Alembic runs this file, on the connection that `store.database` hands it."""

from alembic import context

if __name__ != "haulplan.store.migrations.env":  # tools that import every module have no connection
    context.configure(connection=context.config.attributes["connection"], transactional_ddl=True)
    context.run_migrations()
