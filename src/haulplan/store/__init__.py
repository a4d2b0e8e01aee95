"""What the service keeps on disk, in SQLite or PostgreSQL."""
