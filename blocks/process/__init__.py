"""A flowsheet as a process engineer reads it: equipment, numbered streams, their tables and their diagram."""
