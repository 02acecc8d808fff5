"""What needs an optional library."""
