"""What the queueing systems share: walls, structure tests and the event simulator."""
