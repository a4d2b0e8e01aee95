"""haulplan promises a deadline for a bulk transfer, then moves the files and keeps the promise."""
