"""The leader watches the links, looks ahead, scores itself and changes its own settings."""
