"""The dashboard: plain files that call the same API as every other client, with the user's token."""
