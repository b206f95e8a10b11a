"""The mixed make-to-order and make-to-stock queue with lost sales.

After Murti, *Static and Dynamic Scheduling in a Two Station Mixed Queuing Network* (1994). One machine
serves customers' orders, which wait, and refills a stock of at most N units, whose demand is lost when it
is empty. The state is (orders, stock); the thesis counts replenishment orders, N - stock, instead.
"""
