"""Level 2, as description: blocks, flowsheets, streams, thermodynamics and unit operations."""
