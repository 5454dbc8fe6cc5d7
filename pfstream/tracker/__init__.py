"""One asset's tracker."""

from pfstream.tracker.tracker import PendingPrediction, Tracker

__all__ = ["PendingPrediction", "Tracker"]
