"""Making given modes better."""
