"""The methods that advance the dual vector y."""
