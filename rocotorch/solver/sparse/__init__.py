"""The sparse prior."""
