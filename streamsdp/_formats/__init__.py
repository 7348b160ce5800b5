"""Files to batches of records and back. Knows nothing of SDPs beyond each grammar."""
