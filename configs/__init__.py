"""The shipped configurations, installed as ``gpmotion.configs``."""
