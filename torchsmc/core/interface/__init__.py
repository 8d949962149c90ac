"""What a sequence of targets is, sees and returns."""
