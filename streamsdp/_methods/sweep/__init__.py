"""Row-by-row minimisation, where the constraints allow it."""
