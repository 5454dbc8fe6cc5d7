"""Particle filters: from a stream of readings to a belief about the state."""
