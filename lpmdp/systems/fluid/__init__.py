"""Fluid flow control with unreliable machines.

After Veatch and Caramanis, *Optimal Manufacturing Flow Controllers: Zero-Inventory Policies and Control
Switching Sets* (1998). The surplus x moves at a chosen velocity v in the polytope V_m of the current mode m,
and the mode follows a Markov chain q. With g the convex cost rate, their equation (12) is

    J = g(x) + min over v in V_m of D_v W(x, m) + sum_n q(m, n) W(x, n).
"""
