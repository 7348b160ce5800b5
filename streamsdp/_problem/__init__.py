"""The oracle interface, and its streamed, callable and distributed forms."""
