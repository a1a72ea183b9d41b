"""A record that grows: adding new snapshots to a result, and forecasting it."""
