"""What every method shares: the operands, the promise, the request and the steps of its plan, and reports."""
