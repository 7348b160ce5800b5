"""streamsdp."""
