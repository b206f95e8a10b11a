"""The make-to-stock queue with backorders.

After de Véricourt, Karaesmen and Dallery, *Dynamic scheduling in a make-to-stock system: a partial
characterization of optimal policies*. One machine makes several products, preemptively, in exponential
times of rate mu_i. Demand is Poisson of rate lambda_i and waits if it must. The state x_i is stock when
positive and backlog when negative, and costs h_i x_i^+ + b_i x_i^- per unit time.
"""
