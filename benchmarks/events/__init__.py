"""Spikes, recordings and stars."""
