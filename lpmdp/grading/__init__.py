"""Take a policy in any form, from Python or from a file, and grade it against the optimum."""
