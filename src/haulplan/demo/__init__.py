"""`haulplan demo`: the whole product on one machine."""
