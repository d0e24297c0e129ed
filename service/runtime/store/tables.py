"""The schema, as the latest migration leaves it. Times are seconds since the Unix epoch."""

import sqlalchemy as sa

REVISION = "0001"
VERSION_TABLE = "markowitz_version"
metadata = sa.MetaData()

risk_models = sa.Table(
    "risk_models",
    metadata,
    sa.Column("tenant", sa.String(200), primary_key=True),
    sa.Column("id", sa.String(64), primary_key=True),
    sa.Column("blob", sa.String(32), nullable=False),
    sa.Column("size_bytes", sa.BigInteger, nullable=False),
    sa.Column("created_at", sa.Double, nullable=False),
    sa.Column("expires_at", sa.Double, nullable=False, index=True),
)
jobs = sa.Table(
    "jobs",
    metadata,
    sa.Column("id", sa.String(32), primary_key=True),  # also names the job's blob
    sa.Column("tenant", sa.String(200), nullable=False),
    sa.Column("kind", sa.String(20), nullable=False),
    sa.Column("state", sa.String(20), nullable=False, index=True),
    sa.Column("progress", sa.Double, nullable=False),
    sa.Column("attempts", sa.Integer, nullable=False),
    sa.Column("lease", sa.String(32)),
    sa.Column("lease_until", sa.Double),
    sa.Column("error", sa.Text),
    sa.Column("created_at", sa.Double, nullable=False),
    sa.Column("expires_at", sa.Double, index=True),
)
# Large values are cut up, so that neither database nor driver needs a second copy of one.
chunks = sa.Table(
    "chunks",
    metadata,
    sa.Column("blob", sa.String(32), primary_key=True),
    sa.Column("part", sa.String(40), primary_key=True),
    sa.Column("position", sa.Integer, primary_key=True),
    sa.Column("data", sa.LargeBinary, nullable=False),
)
