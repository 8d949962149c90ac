"""Other filters on the same sweep."""
