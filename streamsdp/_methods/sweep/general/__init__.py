"""The rule of `sweep` for any sparse constraints."""
