"""Markets, amounts, orders and events. No I/O."""
