"""An interior-point method whose cost follows the structure of the data."""
