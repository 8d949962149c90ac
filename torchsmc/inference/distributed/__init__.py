"""Methods that share their work among processes."""
