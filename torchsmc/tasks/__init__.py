"""The work behind the commands, as functions. Internal: nothing here is public."""
