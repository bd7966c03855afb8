"""What a run leaves: its history, files, scores and report."""
