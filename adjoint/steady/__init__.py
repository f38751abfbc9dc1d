"""What Python adds to a steady-state solve: other methods when Newton fails, and the diagnosis."""
