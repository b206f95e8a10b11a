"""What combines a system with solvers: solving, checking, comparing, simulating, certifying, sweeping."""
