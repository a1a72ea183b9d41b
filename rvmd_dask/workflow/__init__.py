"""The order of the steps, from labelled snapshots to a result: prepare once, solve often."""
