"""Phantom, breathing and scanner. Nothing that estimates motion imports this package."""
