"""From a belief about today to the distribution of the time of failure, and when to work it out again."""
