"""Users and hooks that wait to be confirmed after a restore."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    for table in ("users", "hooks"):
        op.add_column(table, sa.Column("unconfirmed", sa.Boolean(), nullable=False, server_default=sa.false()))
