"""What the data show before a solve: one survey, one classifier of rows, and the forms that follow."""
