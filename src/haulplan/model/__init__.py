"""Networks, requests, plans and their life cycle: plain values that every other package shares."""
