"""The compiled path: trace one step, compile it and its gradient, and loop over them natively."""
