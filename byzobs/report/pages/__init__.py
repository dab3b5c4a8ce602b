"""What each page says, and its HTML."""
