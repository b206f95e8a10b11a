"""The MDP as a linear program: Pyomo forms, solver back ends, and the policy from the duals."""
