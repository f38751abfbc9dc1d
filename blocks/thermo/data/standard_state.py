"""The gas constant, and the standard state."""

R = 8.31446261815324  # J/(mol K)
T_STANDARD = 298.15  # K
P_STANDARD = 1e5  # Pa
ATMOSPHERE = 101325.0  # Pa
