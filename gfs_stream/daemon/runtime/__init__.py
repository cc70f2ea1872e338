"""The controller in charge, and what carries over to its successors."""
