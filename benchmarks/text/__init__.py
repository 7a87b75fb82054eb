"""Digits, print and codes."""
