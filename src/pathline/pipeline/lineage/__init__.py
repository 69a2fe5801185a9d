"""Lineages for tables and label images: `trace` wraps the stage, and `labels` tracks masks."""
