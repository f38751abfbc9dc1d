"""Integration of ODE blocks in machine code, with their forward sensitivities and their adjoints."""
