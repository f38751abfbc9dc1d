"""From a flowsheet to tables: where each scalar lives, what runs when, and which kernels it takes."""
