"""Place recognition and relocalization."""
