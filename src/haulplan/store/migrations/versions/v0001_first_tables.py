"""The first tables."""

from typing import Any

from alembic import op
from sqlalchemy import BigInteger, Column, Double, Integer, Text

revision = "0001"
down_revision = None


def _key(name: str, kind: Any) -> Column[Any]:
    return Column(name, kind, primary_key=True, autoincrement=False)


def _required(kind: Any, *names: str) -> list[Column[Any]]:
    return [Column(name, kind, nullable=False) for name in names]


def upgrade() -> None:
    op.create_table(
        "leadership", _key("id", Integer), *_required(BigInteger, "term", "beat"), *_required(Text, "url")
    )
    op.execute("INSERT INTO leadership (id, term, beat, url) VALUES (1, 0, 0, '')")
    op.create_table("documents", _key("name", Text), *_required(Text, "body"))
    op.create_table(
        "tokens",
        _key("id", Text),
        *_required(Text, "digest", "role", "name"),
        Column("tenant", Text),
        *_required(Double, "created_s"),
        Column("expires_s", Double),
        Column("revoked_s", Double),
    )
    op.create_index("tokens_by_digest", "tokens", ["digest"], unique=True)
    op.create_table(
        "transfers",
        _key("id", Text),
        *_required(BigInteger, "number"),
        *_required(Text, "tenant", "state"),
        Column("ended_s", Double),
        *_required(Text, "body"),
    )
    op.create_index("transfers_by_number", "transfers", ["number"], unique=True)
    op.create_index("transfers_by_state", "transfers", ["state", "number"])
    op.create_index("transfers_by_tenant", "transfers", ["tenant", "number"])
    for name, key, texts in (
        ("stories", _key("sequence", BigInteger), ("transfer_id", "tenant", "kind", "message")),
        ("receipts", _key("key", Text), ("fingerprint", "transfer_ids")),
        ("audit", _key("sequence", BigInteger), ("actor", "action", "detail")),
    ):
        op.create_table(name, key, *_required(Double, "at_s"), *_required(Text, *texts))
    op.create_index("stories_by_transfer", "stories", ["transfer_id", "sequence"])
