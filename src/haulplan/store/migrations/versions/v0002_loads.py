"""The links' past loads."""

from alembic import op
from sqlalchemy import Column, Double, Text

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.create_table(
        "loads",
        Column("link_id", Text, primary_key=True),
        Column("tail", Text, primary_key=True),
        Column("at_s", Double, primary_key=True),
        *(Column(name, Double, nullable=False) for name in ("capacity", "lost", "promised", "planned")),
    )
